"""Recipes for rows on a grid."""

from dhm.arguments import ColumnNames, read_names
from dhm.columns import Covariates, fourier
from dhm.errors import ModelError
from dhm.families import Gaussian
from dhm.model import Model
from dhm.priors import InverseGamma
from dhm.space import MRF, Grid
from dhm.spec import Frequency
from dhm.terms import VAR, Intercept, Noise, Regression, Release, Term
from dhm.transforms import Transform

# Natvig and Tvete's Table 2 has a mean of 0.5 and an sd of 0.072 for the strain's variance. Its two noises add up to a
# mean of 0.8 and an sd of 0.55.
STRAIN, NOISE = InverseGamma(50, 24.5), InverseGamma(4.1, 2.5)


def _mean(grid: Grid, degree: int, covariates: Covariates) -> list[Term]:
    if not isinstance(grid, Grid):
        raise ModelError(f"grid is {grid!r}. Give dhm.Grid(x, y, step=, bounds=).")
    trend = Regression(grid.trend(degree), *read_names(covariates, "covariates"), intercept=True, name="trend")
    return [trend, Intercept(by=MRF(grid), name="mean")]


def lattice(
    response: str,
    *,
    time: str,
    grid: Grid,
    period: float | None = 12,
    series: ColumnNames | None = None,
    covariates: Covariates = (),
    transform: str | Transform | None = None,
    shock: bool = True,
    station_effects: bool = True,
    freq: Frequency | None = None,
) -> Model:
    """Wikle, Berliner and Cressie's model of stations on a grid.

    Each cell has an MRF mean about a plane, a seasonal harmonic whose coefficients are planes, a nearest-neighbour VAR
    whose own lag is an MRF, and a nugget. Each station adds measurement error, which only cells with several stations
    can tell from the nugget.

    Parameters
    ----------
    response, time : str
    grid : Grid
    period : float or None
        The length of the seasonal cycle.
    series : str or list of str, optional
        What identifies a station.
    covariates : str or list of str, optional
        More columns for the mean, such as elevation.
    shock : bool
        Add an anomaly that all cells share in each period, such as a warm month. The VAR cannot make one.
    station_effects : bool
        Add a constant for each of the `series`, since stations in one cell differ for good. The paper has neither.
    transform, freq : optional
        As for `Model`.

    Examples
    --------
    >>> grid = dhm.Grid("x", "y", step=1, bounds=[(0, 3), (0, 2)])
    >>> model = dhm.models.lattice("tmax", time="month", grid=grid)
    >>> [term.label for term in model.terms]
    ['trend', 'mean', 'seasonal', 'seasonal[x]', 'seasonal[y]', 'anomaly', 'nugget', 'shock']
    """
    terms = _mean(grid, 1, covariates)
    if period is not None:
        terms.append(Regression(fourier(period, 1), name="seasonal"))
        terms += [
            Regression(fourier(period, 1), times=grid.trend(along=c), name=f"seasonal[{c}]") for c in grid.columns
        ]
    terms += [VAR(grid, own=MRF(grid), name="anomaly"), Noise(by=grid, name="nugget")]
    terms += [Noise(name="shock")] if shock else []
    terms += [Intercept(by=series, name="station")] if station_effects and series else []
    return Model(response, terms, time=time, series=series, freq=freq, transform=transform)


def earthquake(
    response: str,
    *,
    time: str,
    grid: Grid,
    variant: int | str = 3,
    series: ColumnNames | None = None,
    covariates: Covariates = (),
    transform: str | Transform | None = None,
    priors: str = "paper",
    freq: Frequency | None = None,
) -> Model:
    """Natvig and Tvete's models of each cell's largest magnitude in each period. They do not predict large earthquakes.

    With one value in a cell, the paper's system noise and measurement error have only a sum, so here they are one.

    Parameters
    ----------
    response, time : str
    grid : Grid
    variant : {1, 2, 3, "main"}
        1 is an MRF mean about a quadratic surface. 2 adds a nearest-neighbour VAR whose own lag is an MRF. 3 releases
        its strain after a magnitude above 3. "main" adds a field of growth.
    priors : {"paper", "weak"}
        Data fix little but the sum of the strain's variance and the noise's. So by default those two have the paper's
        priors, which are in magnitudes. "weak" scales them to the data, as a `transform` does, and mixes slowly.
    series, covariates, transform, freq : optional
        As for `lattice`.

    Examples
    --------
    >>> grid = dhm.Grid("x", "y", step=1, bounds=[(0, 3), (0, 2)])
    >>> model = dhm.models.earthquake("magnitude", time="period", grid=grid, variant=1)
    >>> [term.label for term in model.terms]
    ['trend', 'mean']
    """
    if isinstance(variant, bool) or variant not in (1, 2, 3, "main"):
        raise ModelError(f'variant is {variant!r}. Use 1, 2, 3 or "main".')
    if priors not in ("paper", "weak"):
        raise ModelError(f'priors is {priors!r}. Use "paper" or "weak".')
    terms, firm = _mean(grid, 2, covariates), priors == "paper" and transform is None and variant != 1
    if variant != 1:
        release, growth = None if variant == 2 else Release(3.0), MRF(grid) if variant == "main" else None
        terms.append(
            VAR(grid, own=MRF(grid), release=release, growth=growth, variance=STRAIN if firm else None, name="strain")
        )
    family = Gaussian(variance=NOISE if firm else None)
    return Model(response, terms, time=time, series=series, freq=freq, family=family, transform=transform)
