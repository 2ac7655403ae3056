"""The everyday default, for a panel of sales, visits or the like."""

from dhm.arguments import ColumnNames, read_names
from dhm.columns import Covariates, size, waves
from dhm.errors import ModelError
from dhm.families import Family, Gaussian
from dhm.model import Model
from dhm.spec import Frequency
from dhm.terms import Intercept, Level, Noise, Regression, Seasonal, Term, Trend
from dhm.transforms import Transform, read_transform

# Movements grow as this power of a series' size. It must stay below 1: the size is the series' own mean, so at 1 the
# shared level would reproduce every mean exactly, and the series would seem to have no level of their own.
SIZE_POWER = 0.75
DAMPING = 0.9
MOST_HARMONICS = 6
_GAUSSIAN = Gaussian()


def panel(
    response: ColumnNames,
    *,
    time: str,
    series: ColumnNames,
    groups: ColumnNames = (),
    period: float | None = None,
    transform: str | Transform | None = None,
    covariates: Covariates = (),
    family: Family = _GAUSSIAN,
    freq: Frequency | None = None,
) -> Model:
    """A model for many related series, with no terms to choose. Print it to see them.

    All series share a damped trend, a seasonal shape and a passing shock. Each group and each series adds a drifting
    level and a seasonal shape of its own, shrunk towards zero; the series' shapes may drift too. For one
    Gaussian response that is not on a log scale, larger series move more, and are noisier.

    Parameters
    ----------
    response : str or list of str
        Several should each be on a scale where all series move about equally, such as the log.
    time : str
    series : str, list of str or None
        What identifies a series. With None there is one, with a damped trend and a drifting seasonal shape.
    groups : str or list, optional
        Coarser groupings, nested or crossed, each a column or a list of columns. Every group adds to a cost that is
        cubic in groups x periods, so keep to a few dozen in all.
    period : float, optional
        The length of the seasonal cycle, which gets at most six harmonics. By default there is none.
    transform : {"sqrt", "log", "log1p"} or transforms.BoxCox, optional
        "sqrt" suits amounts that cannot be negative and may be zero. With none, intervals can reach below zero.
    covariates : str or list of str, optional
        Columns whose effects are constant, and shared by all series.
    family : a family from `dhm.families`
        Such as `NegativeBinomial()` for small counts.
    freq : str or int, optional
        As for `Model`.

    Notes
    -----
    A series' size is fixed by the batch in which it first has a value. Until then it is forecast as one of average
    size, with intervals that do not span the panel's range of sizes. Refit once a new series has some history.

    Examples
    --------
    >>> model = dhm.models.panel("sales", time="month", series="store", groups="region", period=12)
    >>> [term.label for term in model.terms][:4]
    ['trend', 'noise', 'level[region]', 'level[store]']
    """
    series, covariates = read_names(series, "series"), read_names(covariates, "covariates")
    listed = groups if isinstance(groups, list | tuple) else [groups]
    groupings = [by for by in (read_names(group, "groups") for group in listed) if by and set(by) != set(series)]
    logged = read_transform(transform) in map(read_transform, ("log", "log1p"))
    sized = series and not logged and isinstance(family, Gaussian) and len(read_names(response, "response")) == 1
    times = size(SIZE_POWER) if sized else None

    terms: list[Term] = [Trend(damping=DAMPING, times=times)]
    if series:
        terms += [Noise(times=times), *(Level(by=by, times=times) for by in (*groupings, series))]
    elif groupings:
        raise ModelError(f"groups is {groups!r}, but series is None. Name the columns that identify a series.")
    if period is not None:
        harmonics = min((len(waves(period, None)) + 1) // 2, MOST_HARMONICS)
        terms += [Seasonal(period, harmonics, by=by, sd=0, times=times) for by in (None, *groupings) if series]
        terms.append(Seasonal(period, harmonics, by=series, times=times))
    if covariates:
        terms.append(Regression(*covariates, times=times))
    if sized:
        # With the family's own noise, the variance is a + b size, as for counts. Untransformed, it needs c size^2 too.
        terms += [Intercept(), Noise(by=series, times=size(0.5))]
        if transform is None:
            terms.append(Noise(by=series, times=size(), name="proportional_noise"))
    return Model(response, terms, time=time, series=series, freq=freq, family=family, transform=transform)
