"""Recipes for stations in continuous space."""

from collections.abc import Sequence

from dhm.arguments import ColumnNames, read_names
from dhm.columns import Covariates, broken, spline
from dhm.errors import ModelError
from dhm.families import GEV, GPD, Family
from dhm.families.base import constant_of
from dhm.model import Model
from dhm.space import SPDE, Matern
from dhm.space.spde import Nugget
from dhm.spec import Frequency
from dhm.terms import AR, Intercept, Noise, Regression, Term
from dhm.transforms import Transform

_GEV = GEV()


def _lon_lat(coords: Sequence[str]) -> tuple[str, ...]:
    if len(names := read_names(coords, "coords")) != 2:
        raise ModelError(f'coords is {coords!r}. Give the longitude and latitude columns, as in ["lon", "lat"].')
    return names


def spde_ar1(
    response: str,
    *,
    time: str,
    coords: Sequence[str],
    series: ColumnNames | None = None,
    covariates: Covariates = (),
    transform: str | Transform | None = None,
    nugget: Nugget = "auto",
    station_effects: bool = False,
    size: int = 15,
    freq: Frequency | None = None,
) -> Model:
    """Lindström and Lindgren's model: a smooth mean surface, and a field on a mesh that is an AR(1) in time.

    The mean is a broken linear trend in latitude plus a spline.

    Parameters
    ----------
    response, time : str
    coords : list of str
        The longitude and latitude columns, in degrees.
    series : str or list of str, optional
        What identifies a station.
    covariates : str or list of str, optional
        More columns for the mean, such as elevation.
    transform : optional
        For precipitation, the paper's is `transforms.Rainfall()`.
    nugget : bool or "auto"
        Let each station have a share of the field to itself, as in `SPDE`. Without that, where close stations differ
        for good, the field bends to fit them and overshoots nearby. False gives the paper's model as printed. So does
        "auto" at over 1,500 stations, for the sparse engine's sake.
    station_effects : bool
        Add a constant for each station, in place of an "auto" nugget. It is slower, and rules out the sparse engine.
    size : int
        The spline's surfaces. The default needs about 20 stations or more.
    freq : str or int, optional
        As for `Model`.

    Examples
    --------
    >>> model = dhm.models.spde_ar1("rain", time="year", coords=["lon", "lat"])
    >>> [term.label for term in model.terms]
    ['intercept', 'mean', 'field']
    """
    lon, lat = _lon_lat(coords)
    nugget = False if station_effects and nugget == "auto" else nugget
    terms = [
        Intercept(),
        Regression(broken(lat), spline(lon, lat, size=size), *read_names(covariates, "covariates"), name="mean"),
        AR(by=SPDE(lon, lat, sphere=True, nugget=nugget), name="field"),
    ]
    if station_effects:
        terms.append(Intercept(by=series or (lon, lat), name="station"))
    return Model(response, terms, time=time, series=series, freq=freq, transform=transform)


def extremes(
    response: str,
    *,
    time: str,
    coords: Sequence[str],
    family: Family = _GEV,
    series: ColumnNames | None = None,
    covariates: Covariates = (),
    as_printed: bool = False,
    freq: Frequency | None = None,
) -> Model:
    """So and Wang's model of block maxima, or of exceedances.

    The location, log scale and shape each have an intercept, the covariates and an exponential spatial field.
    The first two share a vector AR(1) in time, with an inverse-Wishart innovation covariance.
    A parameter that the family is given, as in `GEV(shape=0.1)`, gets no terms.

    Parameters
    ----------
    response, time : str
    coords : list of str
        The longitude and latitude columns, in degrees.
    family : families.GEV or families.GPD
    series : str or list of str, optional
        What identifies a station. Leave it out for exceedances, of which a station has several in a period.
    covariates : str or list of str, optional
    as_printed : bool
        Let the shape move in time too, and give each parameter a nugget for each station and period. One maximum in
        each says next to nothing of those, so they are slow to fit.
    freq : str or int, optional
        As for `Model`.

    Examples
    --------
    >>> model = dhm.models.extremes("rain", time="year", coords=["lon", "lat"], series="site")
    >>> [term.label for term in model.terms][:4]
    ['location', 'location_field', 'scale', 'scale_field']
    """
    if not isinstance(family, GEV | GPD):
        raise ModelError(f"family is {family!r}. Give families.GEV() or families.GPD(threshold=).")
    coords, covariates = _lon_lat(coords), read_names(covariates, "covariates")
    free, field = (
        [name for name in family.links if constant_of(family, name) is None],
        Matern(*coords, smoothness=0.5, sphere=True),
    )
    if not free:
        raise ModelError(f"{family!r} has every parameter given, which leaves nothing for the terms to feed.")
    terms: list[Term] = []
    for name in free:
        terms += [
            Regression(*covariates, intercept=True, on=name, name=name)
            if covariates
            else Intercept(on=name, name=name),
            Intercept(by=field, on=name, name=f"{name}_field"),
        ]
        terms += [Noise(by=series or coords, on=name, name=f"{name}_nugget")] if as_printed else []
    if moving := [name for name in free if as_printed or name != "shape"]:
        terms.append(AR(on=moving, variance="full"))
    return Model(response, terms, time=time, series=series, freq=freq, family=family)
