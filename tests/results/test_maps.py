import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection, QuadMesh, TriMesh
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import dhm
from dhm import families
from dhm.priors import Normal
from tests.frames import close

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
SITES = pd.DataFrame({"site": list("abcdefghijkl"), "lon": RNG.uniform(5, 9, 12), "lat": RNG.uniform(58, 62, 12)})
DATA = SITES.assign(height=RNG.normal(size=12)).merge(pd.DataFrame({"t": range(6)}), how="cross")
DATA = DATA.assign(y=RNG.normal(size=72), z=RNG.normal(size=72))
FIELD = dhm.Noise(by=dhm.Matern("lon", "lat", smoothness=0.5, range=3.0), sd=1.0, name="field")
GRID = dhm.Grid("lon", "lat", step=1.0, bounds=[(5, 9), (58, 61)])


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def fitted(terms, data=DATA, response="y", **options):
    options = {"series": "site", "family": families.Gaussian(sd=0.5)} | options
    return dhm.Model(response, terms, time="t", **options).fit(data, method="map")


def drawn(axis):
    return np.ma.filled(axis.collections[0].get_array(), np.nan).ravel()


def marks(axis):
    return sorted(map(tuple, axis.lines[0].get_xydata()))


@pytest.fixture(scope="module")
def fit():
    return fitted([FIELD])


@pytest.fixture(scope="module")
def lattice():
    """Its cycle peaks at the turn of the year: in December in the west, and in January in the east."""
    data = GRID.cells().merge(pd.DataFrame({"t": pd.date_range("2000-04", periods=24, freq="MS")}), how="cross")
    wave = 3 * np.cos(2 * np.pi * (data["t"].dt.month - 0.5 - 0.2 * (data["lon"] - 7)) / 12)
    data["y"], wide = data["lat"] - 59 + wave + 0.1 * np.random.default_rng(1).normal(size=len(data)), Normal(0, 9)
    terms = [
        dhm.Regression(GRID.trend(), intercept=True, initial=wide, name="trend"),
        dhm.Intercept(by=dhm.MRF(GRID, dependence=0.2), spread=0.5, name="mean"),
        dhm.Regression(dhm.fourier(12, 1), initial=wide, name="seasonal"),
        dhm.Regression(dhm.fourier(12, 1), times=GRID.trend(along="lon"), initial=wide, name="seasonal[lon]"),
        dhm.VAR(GRID, own=0.3, neighbors=0.1, sd=0.1, spread=0.1, name="anomaly"),
    ]
    return fitted(terms, data, series=None)


def test_the_default_map_is_kriging_on_a_raster(fit):
    figure, rows = fit.map(time=2, size=7), fit.raster(time=2, size=7)
    places = SITES[["lon", "lat"]]
    k, K = (np.exp(-2 * cdist(each, places) / 3) for each in (rows[["lon", "lat"]], places))
    weights = np.linalg.solve(K + 0.25 * np.eye(12), k.T).T
    close(drawn(figure.axes[0]), weights @ DATA.query("t == 2").y)
    close(drawn(figure.axes[1]), np.sqrt(1 - (weights * k).sum(axis=1)))
    close(fit.map_frame(time=2, size=7)["mean"], drawn(figure.axes[0]))
    corners = figure.axes[0].collections[0].get_coordinates()
    close(((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2), rows[["lon", "lat"]])
    assert marks(figure.axes[0]) == sorted(map(tuple, places.to_numpy()))
    assert figure.axes[0].get_aspect() == pytest.approx(2, rel=0.03)
    assert (len(fit.raster()), set(fit.raster().t)) == (10_000, {5})


def test_a_forecast_has_a_row_of_panels_for_each_response():
    fit = fitted(
        [FIELD], DATA.rename(columns={"z": "$z^$"}), ["y", "$z^$"], scale=dhm.priors.InverseWishart(4, np.eye(2))
    )
    forecast = fit.predict(DATA)
    figure, table = forecast.map(3), forecast.to_frame().query("t == 3")
    for j, (_, own) in enumerate(table.groupby("response", sort=False)):
        close([drawn(axis) for axis in figure.axes[2 * j : 2 * j + 2]], own[["mean", "sd"]].T)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text := io.StringIO(), format="svg")
    assert ">$z^$, t 3: mean<" in text.getvalue()


@pytest.mark.parametrize(("count", "kind"), [(20, PathCollection), (400, TriMesh)])
def test_scattered_rows_are_points_or_triangles(fit, count, kind):
    forecast = fit.predict(
        pd.DataFrame(np.random.default_rng(0).uniform((5, 58), (9, 62), (count, 2)), columns=["lon", "lat"]).assign(t=1)
    )
    axis = forecast.map().axes[0]
    assert isinstance(axis.collections[0], kind)
    close(drawn(axis), forecast.to_frame()["mean"])


def test_covariates_come_from_a_number_rows_or_the_stations():
    fit = fitted([dhm.Regression("height", initial=Normal(0, 1)), FIELD])
    with pytest.raises(dhm.DataError, match=r"'height'.*covariates=.*rows=\"stations\""):
        fit.map()
    rows = fit.raster(size=3).assign(height=2.0)
    expected = fit.predict(rows, noise=False).to_frame()
    pd.testing.assert_frame_equal(fit.map_frame(size=3, covariates={"height": 2.0}), expected)
    pd.testing.assert_frame_equal(fit.map_frame(rows=rows.drop(columns="t")), expected)
    close(fit.map_frame(rows="stations")["mean"], fit.predict(DATA.query("t == 5"), noise=False).to_frame()["mean"])
    close(fit.map_frame(["regression", "field"], rows=rows)[["mean", "sd"]], expected[["mean", "sd"]])
    own = fit.map_frame("field")
    close(fit.map_frame(["field"], rows=own[["lon", "lat"]])[["mean", "sd"]], own[["mean", "sd"]])
    close(drawn(fit.map("field", time=1).axes[0]), fit.states("field").query("t == 1")["mean"])


def test_an_spde_stays_inside_the_hull_and_shows_its_mesh():
    mesh = dhm.space.Mesh.around(SITES[["lon", "lat"]], edge=1.0, buffer=4.0)
    fit = fitted([dhm.Noise(by=dhm.SPDE("lon", "lat", range=3.0, mesh=mesh), sd=1.0)])
    box = fitted([FIELD]).raster(size=20)[["lon", "lat"]]
    inside = Delaunay(SITES[["lon", "lat"]]).find_simplex(box) >= 0
    shown = ~np.isnan(drawn(fit.map(size=20).axes[0]))
    assert inside.sum() <= shown.sum() <= inside.sum() + 8 < 350
    assert f"{len(mesh.nodes)} nodes" in fit.plot("mesh").axes[0].get_title("left")


def test_a_region_across_the_date_line_is_in_one_piece():
    data = DATA.assign(lon=(DATA.lon + 173 + 180) % 360 - 180)
    axis = fitted([dhm.Noise(by=dhm.Matern("lon", "lat", range=200, sphere=True), sd=1.0)], data).map(size=5).axes[0]
    assert 177 < axis.get_xlim()[0] < np.min(marks(axis), axis=0)[0] < axis.get_xlim()[1] < 183


def test_a_lattice_is_drawn_cell_by_cell(lattice):
    axis = lattice.map("anomaly", time="2001-01-01").axes[0]
    assert isinstance(axis.collections[0], QuadMesh)
    assert (axis.get_xlim(), axis.get_ylim(), len(axis.lines)) == ((5, 9), (58, 61), 0)
    close(drawn(axis), lattice.states("anomaly").set_index("t").loc["2001-01-01", "mean"])
    close(drawn(lattice.map("anomaly.own").axes[0]), np.full(12, 0.3))


def test_the_whole_mean_is_known_better_than_its_parts(lattice):
    whole, trend, rest = (lattice.map_frame(term) for term in (["trend", "mean"], "trend", "mean"))
    close(whole["mean"], trend["mean"] + rest["mean"])
    np.testing.assert_allclose(whole["mean"], whole["lat"] - 59, atol=0.1)
    assert (whole["sd"] < rest["sd"] / 2).all()


def test_amplitude_and_phase_survive_the_turn_of_the_year(lattice):
    amplitude, phase = lattice.map_frame("seasonal.amplitude"), lattice.map_frame("seasonal.phase")
    np.testing.assert_allclose(amplitude["mean"], 3, atol=0.08)
    np.testing.assert_allclose(phase["mean"], 0.2 * (phase["lon"] - 7) % 12 + 0.5, atol=0.05)
    # Over whole cycles, the wave's coefficients are as uncertain in one direction as in any other.
    wave = lattice.map_frame(["seasonal", "seasonal[lon]"])["sd"]
    np.testing.assert_allclose(amplitude["sd"], wave, rtol=0.1)
    np.testing.assert_allclose(phase["sd"], wave / 3 * 12 / (2 * np.pi), rtol=0.1)
    painted = lattice.map("seasonal.phase").axes[0].collections[0]
    assert (painted.get_cmap().name, painted.get_clim()) == ("twilight", (0.5, 12.5))


def test_areas_are_placed_by_the_users_coordinates():
    areas = dhm.MRF("site", neighbors=list(zip("abcdefghijk", "bcdefghijkl", strict=True)), dependence=0.8)
    fit = fitted([dhm.Intercept(by=areas, spread=1.0, name="area")])
    for figure in (fit.map("area", coords=SITES[::-1]), fit.map(coords=SITES.set_index("site"))):
        close(figure.axes[0].collections[0].get_offsets(), SITES[["lon", "lat"]])
        close(drawn(figure.axes[0]), fit.states("area").query("t == 0")["mean"])
    close(fit.predict(DATA).map(coords=["lon", "lat"]).axes[0].collections[0].get_offsets(), SITES[["lon", "lat"]])
    for coords, message in ((None, "coords="), (SITES[1:], "no place for site 'a'"), (SITES[["lon", "lat"]], "labels")):
        with pytest.raises(ValueError, match=message):
            fit.map("area", coords=coords)


def test_return_levels_are_mapped():
    field = dhm.Intercept(by=FIELD.by, spread=1.0)
    fit = fitted([field], family=families.GEV(scale=1.0, shape=0.1))
    figure, table = fit.map(return_period=100, size=4), fit.return_level(100, fit.raster(size=4))
    close([drawn(axis) for axis in figure.axes], [table["median"], table["upper"] - table["lower"]])
    above = table["mean"] - fit.map_frame(size=4)["mean"]
    np.testing.assert_allclose(above, ((-np.log(0.99)) ** -0.1 - 1) / 0.1, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "feild"}, "Did you mean 'field'"),
        ({"term": "field", "time": 9}, "states from 0 to 5"),
        ({"term": "field", "rows": SITES}, r"term=\['field'\]"),
        ({"term": "field.phase"}, "dhm.fourier"),
        ({"time": -1}, "before the model starts"),
        ({"size": 1}, "size"),
        ({"covariates": {"height": 1}}, "no covariate"),
        ({"rows": "sites"}, "stations"),
        ({"rows": DATA, "time": 9}, "no rows to map at 9"),
        ({"return_period": 100}, "GEV or GPD"),
        ({"rate": 2}, "return_period"),
    ],
)
def test_bad_requests_are_explained(fit, options, message):
    with pytest.raises((dhm.DataError, dhm.ModelError), match=message):
        fit.map(**options)
    assert not plt.get_fignums()
