"""The everyday default, for a panel of sales, visits or the like."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dhm.arguments import ColumnNames, is_number, read_names
from dhm.columns import Column, Covariates, Derived, excess, read_holidays, size
from dhm.errors import ModelError
from dhm.families import Family, Gaussian
from dhm.families.base import IDENTITY
from dhm.model import Model
from dhm.priors import HalfNormal, Uniform
from dhm.spec import Frequency
from dhm.terms import AR, Intercept, Level, Noise, Regression, Seasonal, Term, Trend
from dhm.transforms import Transform, read_transform

# Movements grow as this power of a series' size. It must stay below 1: the size is the series' own mean, so at 1 the
# shared level would reproduce every mean exactly, and the series would seem to have no level of their own.
SIZE_POWER = 0.75
DAMPING = 0.9
MOST_HARMONICS = 6
# Under a link: the most that a level's departure lasts, and about how much a period changes the rate of growth.
MOST_AR, LINKED_SLOPE_SD = 0.98, 0.005
_GAUSSIAN = Gaussian()


def _level(by: tuple[str, ...], times: Column | None, linked: bool) -> list[Term]:
    """Through a link, the mean of a random walk would grow without end, and a new series would start far too high."""
    return [Intercept(by=by), AR(by=by, coef=Uniform(0, MOST_AR))] if linked else [Level(by=by, times=times)]


def panel(
    response: ColumnNames,
    *,
    time: str,
    series: ColumnNames,
    groups: ColumnNames = (),
    period: float | Sequence[float] | None = None,
    transform: str | Transform | None = None,
    covariates: Covariates = (),
    holidays: str | Derived | Sequence[str | Derived] | None = None,
    family: Family = _GAUSSIAN,
    freq: Frequency | None = None,
) -> Model:
    """A model for many related series, with no terms to choose. Print it to see them.

    All series share a damped trend, a seasonal shape and a passing shock. Each group adds a drifting level, a shape and
    a shock of its own, and each series a level and a shape, all shrunk towards zero. Under a link, as for counts, the
    levels stray and come back. For one Gaussian response that is not on a log scale, larger series move more, and are
    noisier. A series that is far noisier still gets noise of its own, so that it does not disturb the others.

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
    period : float or list of float, optional
        The length of each seasonal cycle, which gets at most six harmonics. By default there is none.
    transform : {"sqrt", "log", "log1p"} or transforms.BoxCox, optional
        "sqrt" suits amounts that cannot be negative and may be zero. With none, intervals can reach below zero.
    covariates : str, derived column or list, optional
        Columns whose effects are constant, and shared by all series.
    holidays : str, optional
        A country's code, such as "US", for its holidays and the day either side; or `dhm.holidays` or `dhm.events`.
    family : a family from `dhm.families`
        Such as `NegativeBinomial()` for small counts.
    freq : str or int, optional
        As for `Model`.

    Notes
    -----
    Until a series has a value it is forecast as one of average size, with intervals that do not span the panel's
    range of sizes.

    Examples
    --------
    >>> model = dhm.models.panel("sales", time="month", series="store", groups="region", period=12)
    >>> [term.label for term in model.terms][:5]
    ['trend', 'noise', 'level[region]', 'level[store]', 'noise[region]']
    """
    series, columns = read_names(series, "series"), covariates if isinstance(covariates, list | tuple) else [covariates]
    periods: list[Any] = [] if period is None else list(dict.fromkeys(np.ravel(period).tolist()))
    listed = groups if isinstance(groups, list | tuple) else [groups]
    groupings = [by for by in (read_names(group, "groups") for group in listed) if by and set(by) != set(series)]
    logged = read_transform(transform) in map(read_transform, ("log", "log1p"))
    plain = bool(series) and isinstance(family, Gaussian) and len(read_names(response, "response")) == 1
    sized = plain and not logged
    times = size(SIZE_POWER) if sized else None

    linked = isinstance(family, Family) and next(iter(family.links.values())) != IDENTITY
    terms: list[Term] = [Trend(DAMPING, HalfNormal(LINKED_SLOPE_SD) if linked else None, times=times)]
    if groupings and not series:
        raise ModelError(f"groups is {groups!r}, but series is None. Name the columns that identify a series.")
    if series:
        terms += [Noise(times=times), *(term for by in (*groupings, series) for term in _level(by, times, linked))]
        terms += [Noise(by=by, times=times) for by in groupings]
    for cycle in periods:
        harmonics = min(int(cycle // 2), MOST_HARMONICS) if is_number(cycle) else None
        for by in (None, *groupings, series) if series else (None,):
            name = None if len(periods) == 1 else f"seasonal{cycle:g}" + f"[{','.join(by or ())}]" * bool(by)
            terms.append(
                Seasonal(cycle, harmonics, by=by, sd=None if by == (series or None) else 0, times=times, name=name)
            )
    if covariates:
        terms.append(Regression(*columns, times=times))
    if days := read_holidays(holidays):
        terms.append(Regression(*days, times=times, name="holidays"))
    if sized:
        # With the family's own noise, the variance is a + b size, as for counts. Untransformed, it needs c size^2 too.
        terms += [Intercept(), Noise(by=series, times=size(0.5))]
        if transform is None:
            terms.append(Noise(by=series, times=size(), name="proportional_noise"))
    if plain and not getattr(family, "by", None):
        season = min((int(cycle) for cycle in periods if cycle % 1 == 0), default=1)
        terms.append(Noise(excess(season), by=series, sd=1, name="excess_noise"))
    return Model(response, terms, time=time, series=series, freq=freq, family=family, transform=transform)
