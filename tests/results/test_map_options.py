"""Maps of exceedances, bounds, residuals and coefficients, over a covariate surface and within a polygon."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from scipy import stats
from scipy.spatial.distance import cdist

import dhm
from dhm import families
from dhm.priors import Normal
from tests.frames import close
from tests.results.test_maps import DATA, FIELD, SITES, drawn, fitted

ELL = [(5.5, 58.5), (8.5, 58.5), (8.5, 60), (7, 60), (7, 61.5), (5.5, 61.5)]
LON, LAT = np.mgrid[4:10:7j, 57:63:5j].reshape(2, -1)
SURFACE = pd.DataFrame({"lon": LON, "lat": LAT, "height": LON - 0.5 * LAT + 23})
TERMS = [
    dhm.Regression("height", initial=Normal(0, 2), name="shared"),
    dhm.Regression("height", by=FIELD.by, spread=0.7, name="slope"),
    FIELD,
]


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return fitted(TERMS)


def test_exceedances_and_bounds_are_those_of_predict(fit):
    options = {"size": 5, "covariates": SURFACE}
    rows = fit.raster(**options)
    for noise in (False, True):
        table = (forecast := fit.predict(rows, noise)).to_frame(0.8)
        (axis,) = fit.map(above=0.3, noise=noise, **options).axes
        close(drawn(axis), stats.norm.sf(0.3, table["mean"], table.sd))
        close(drawn(forecast.map(above=0.3).axes[0]), drawn(axis))
        close(fit.map_frame(above=0.3, noise=noise, **options).prob_above, drawn(axis))
        assert axis.collections[0].get_clim() == (0, 1)
        for figure in (
            fit.map(bounds=True, interval=0.8, noise=noise, **options),
            forecast.map(bounds=True, interval=0.8),
        ):
            close([drawn(axis) for axis in figure.axes], [table.lower, table.upper])
            assert figure.axes[0].collections[0].get_clim() == figure.axes[1].collections[0].get_clim()


@pytest.mark.parametrize("options", [{"term": "field", "time": 2}, {"term": ["field"]}, {"effect": "height"}])
def test_parts_of_a_model_have_exceedances_too(fit, options):
    table = fit.map_frame(above=0.1, size=4, **options)
    close(table.prob_above, stats.norm.sf(0.1, table["mean"], table.sd))


def test_a_return_level_has_exceedances():
    fit = fitted([dhm.Intercept(by=FIELD.by, spread=1.0)], family=families.GEV(scale=1.0, shape=0.1))
    location = fit.predict(fit.raster(size=4), noise=False)
    expected = location.prob_above(5.5 - stats.genextreme.isf(0.01, -0.1))
    np.testing.assert_allclose(drawn(fit.map(return_period=100, size=4, above=5.5).axes[0]), expected, atol=1e-3)


def test_a_coefficient_is_the_shared_one_plus_the_kriged_field(fit):
    rows, places, h = fit.raster(size=4), DATA[["lon", "lat"]], DATA.height.to_numpy()
    k, K = (np.exp(-2 * cdist(each, places) / 3) for each in (rows[["lon", "lat"]], places))
    whole = np.outer(h, h) * (4 + 0.49 * K) + K * np.equal.outer(*[DATA.t.to_numpy()] * 2) + 0.25 * np.eye(72)
    weights = np.linalg.solve(whole, (across := (4 + 0.49 * k) * h).T).T
    mean, sd = (drawn(axis) for axis in fit.map(effect="height", size=4).axes)
    close([mean, sd], [weights @ DATA.y, np.sqrt(4.49 - (weights * across).sum(axis=1))])
    low, high = (fit.predict(rows.assign(height=each)).to_frame()["mean"] for each in (0.0, 1.0))
    close(mean, high - low)


def test_each_category_and_response_has_its_own_coefficient():
    data = DATA.assign(kind=list("pqr") * 24)
    terms = [dhm.Regression("kind", intercept=True), dhm.Regression("kind", by=FIELD.by, name="slope")]
    fit = fitted(terms, data, ["y", "z"], family=families.Gaussian())
    table, rows = fit.map_frame(effect="kind", size=3), fit.raster(size=3)
    p, q, r = (fit.predict(rows.assign(kind=kind)).to_frame()["mean"] for kind in "pqr")
    close(table["mean"], np.concatenate([q - p, r - p]))
    assert len(fit.map(effect="kind", size=3).axes) == 8


@pytest.mark.parametrize("kind", [True, "one_step", "left_out"])
def test_residuals_are_each_stations_errors(fit, kind):
    table = {True: lambda: fit.predict(DATA).score(DATA), "one_step": fit.one_step, "left_out": fit.leave_one_out}[
        kind
    ]()
    errors = table.groupby("site").error
    mean, rmse = (drawn(axis) for axis in fit.map(residuals=kind).axes)
    close([mean, rmse], [errors.mean(), errors.apply(lambda e: np.sqrt(np.mean(e**2)))])
    once = fit.map_frame(residuals=kind, time=3)
    close(once[["lon", "lat", "mean"]], table.query("t == 3").sort_values("site")[["lon", "lat", "error"]])


@pytest.mark.parametrize("surface", [SURFACE[::-1], SURFACE.drop([8, 17]), pd.concat([SURFACE.assign(t=5)] * 2)])
def test_a_plane_is_interpolated_exactly_from_a_grid_or_from_scattered_points(fit, surface):
    rows = fit.raster(size=6, covariates={"height": surface})
    assert len(rows) == 36
    close(rows.height, rows.lon - 0.5 * rows.lat + 23)


def test_places_beyond_a_surface_are_left_out_and_labels_are_the_nearest(fit):
    whole = fit.raster(size=9)
    for surface in SURFACE.query("lon <= 7"), SURFACE.assign(height=SURFACE.height.where(LON <= 7)):
        close(fit.raster(size=9, covariates=surface).lon, whole.lon[whole.lon < 7])
    kinds = fitted([dhm.Regression("kind"), FIELD], DATA.assign(kind=list("pq") * 36))
    rows = kinds.raster(size=9, covariates=SURFACE.assign(kind=np.where(LON <= 7, "p", "q")))
    assert rows.kind.tolist() == np.where(whole.lon < 7.5, "p", "q").tolist()


def test_a_raster_keeps_the_cells_in_a_polygon_however_it_is_given(fit):
    x, y = np.meshgrid(*(low + 0.3 * (np.arange(10) + 0.5) for low in (5.5, 58.5)))
    cells, hole = np.column_stack([x.ravel(), y.ravel()]), [(6, 59), (6.7, 59), (6.2, 60)]
    inside, holed = Path(ELL).contains_points(cells), {"type": "Polygon", "coordinates": [ELL, hole]}
    shapely = type("Shape", (), {"__geo_interface__": {"type": "Feature", "geometry": holed}})()
    for within in ELL, np.array(ELL), pd.DataFrame(ELL, columns=["lon", "lat"])[["lat", "lon"]], [ELL, hole]:
        close(fit.raster(size=10, within=within)[["lon", "lat"]], cells[inside])
    for within in holed, shapely:
        close(fit.raster(size=10, within=within)[["lon", "lat"]], cells[inside & ~Path(hole).contains_points(cells)])
    values = drawn(fit.map(size=10, within=ELL, covariates=SURFACE).axes[0])
    assert np.isfinite(values).tolist() == inside.tolist()
    close(values[inside], fit.predict(fit.raster(size=10, within=ELL, covariates=SURFACE)).to_frame()["mean"])
    assert list(fit.map_frame("field", within=ELL).lon) == list(
        SITES.lon[Path(ELL).contains_points(SITES[["lon", "lat"]])]
    )


def test_a_polygon_and_a_surface_may_count_longitudes_another_way():
    field = dhm.Noise(by=dhm.Matern("lon", "lat", range=300.0, sphere=True), sd=1.0)
    fit = fitted([TERMS[0], field], DATA.assign(lon=DATA.lon - 100))
    rows = fit.raster(size=4, within=np.array(ELL) + (260, 0), covariates=SURFACE.assign(lon=LON + 260))
    assert len(rows) == 12
    close(rows.height, rows.lon + 100 - 0.5 * rows.lat + 23)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": "high"}, "above is 'high'"),
        ({"above": 1, "bounds": True}, "above and bounds"),
        ({"bounds": 0.9}, "interval="),
        ({"effect": "hieght"}, "Did you mean 'height'"),
        ({"effect": "height", "term": "field"}, "term and effect"),
        ({"residuals": "loo"}, "'left_out'"),
        ({"residuals": True, "above": 0}, "takes no above"),
        ({"residuals": True, "time": 9}, "no values at 9"),
        ({}, "covariates= a frame"),
        ({"covariates": SITES}, "uses none"),
        ({"covariates": SURFACE.drop(columns="lat")}, "no column 'lat'"),
        ({"covariates": pd.concat([SURFACE, SURFACE[:1].assign(height=0.5)])}, "several values of 'height' at lon=4"),
        ({"covariates": SURFACE.assign(lon=LON + 50)}, "covers none"),
        ({"covariates": SURFACE.assign(t=0)}, "no rows for 5"),
        ({"covariates": SURFACE.query("lon == 4")}, "spans no area"),
        ({"within": "Norway"}, "not a polygon"),
        ({"within": ELL[:2]}, "no area"),
        ({"within": {"type": "Point", "coordinates": [1, 2]}}, "'Point'"),
        ({"within": np.array(ELL)[:, ::-1], "covariates": {"height": 0}}, "'lon' and then 'lat'"),
        ({"within": np.array(ELL)[:, ::-1], "term": "field"}, "'lon' and then 'lat'"),
    ],
)
def test_bad_requests_are_explained(fit, options, message):
    with pytest.raises((dhm.DataError, dhm.ModelError), match=message):
        fit.map(size=4, **options)
    assert not plt.get_fignums()
