"""The recipes, stability, and what lattices refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import MRF, VAR, Grid, Release
from dhm.errors import DataError, ModelError
from dhm.families import Gaussian
from dhm.inference.lattice.cells import Parts
from dhm.priors import InverseGamma, InverseWishart, Normal, Uniform
from dhm.terms.lattice import Stencil
from tests.fields import close
from tests.inference.test_target import target_of
from tests.lattice.test_known import GRID, SIDES, model_of, var
from tests.lattices import everywhere, grid_of, stations, toward

BOUNDS = [(0, 3), (0, 2)]


@pytest.mark.parametrize("sides", [SIDES, (0.3, 0.1, 0.05, 0.2), (0.3, 0.2, 0.0, 0.0), (0, 0, 0, 0)])
@pytest.mark.parametrize(("nx", "ny", "tolerance"), [(4, 3, 1e-7), (1, 5, 1e-7), (15, 14, 1e-3)])
def test_the_radius_is_that_of_the_dense_matrix(nx, ny, tolerance, sides):
    own = np.random.default_rng(1).normal(0.2, 0.4, nx * ny)
    G = np.diag(own) + np.tensordot(sides, toward(grid_of(nx, ny)), 1)
    found = Stencil((ny, nx), own, np.array(sides, float), 0 * own, 0.0, None).radius()
    close(found, np.abs(np.linalg.eigvals(G)).max(), tolerance)


def test_the_chance_of_stability_is_the_posteriors():
    model, data = model_of([var(own=Normal(0.9, 0.2), sd=0.2)]), stations(GRID, range(3))
    table, target = model.fit(data, "laplace", seed=1).summary(), target_of(model, data)
    nodes = np.linspace(-20, 20, 401)[:, None]
    weights, own = np.exp([target.at(x).log_density for x in nodes]), target.space.reported(nodes)[1]
    G = own[:, :, None] * np.eye(6) + np.tensordot(SIDES, toward(GRID), 1)
    radius = np.abs(np.linalg.eigvals(G)).max(axis=1)
    expected = np.array([radius, radius < 1]) @ weights / weights.sum()
    assert 0.1 < expected[1] < 0.9
    close(table["mean"][["var.radius", "var.stable"]], expected, 0.04)


@pytest.mark.parametrize(("own", "stable"), [(0.5, 1.0), (-1.1, 0.0)])
def test_a_known_var_is_stable_or_not(own, stable):
    fit = model_of([var(own=own, growth=0.2)]).fit(stations(GRID, range(2)))
    assert fit.summary()["mean"]["var.stable"] == stable
    close(fit.states("var.own")["mean"], np.full(6, own))
    close(fit.states("var.growth")["upper"], np.full(6, 0.2))


def test_each_earthquake_variant_adds_to_the_last():
    data, last = stations(GRID, range(3)), set()
    for variant, added in [(1, "mean.dependence"), (2, "own.field"), (3, "release"), ("main", "growth.field")]:
        space = target_of(dhm.models.earthquake("y", time="t", grid=GRID, variant=variant), data).space
        assert last < set(space.places)
        assert any(name.endswith(added) for name in set(space.places) - last)
        assert (Parts.of(space) is None) == (variant == 1)
        last = set(space.places)


@pytest.mark.filterwarnings("ignore:The chains did not converge")
@pytest.mark.parametrize("recipe", [dhm.models.lattice, dhm.models.earthquake])
def test_a_recipe_is_sampled_forecast_and_updated(recipe, monkeypatch):
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 1)
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 1)
    monkeypatch.setattr("dhm.inference.lattice.sampler.SEARCHES", 2)
    model, data = recipe("y", time="t", grid=GRID, series="store", covariates="x"), stations(GRID, range(8))
    original = model.fit(data.assign(y=data.y + 2), seed=1, draws=20, warmup=10, chains=2)
    fit = pickle.loads(pickle.dumps(original))
    assert fit._posterior.has_paths
    pd.testing.assert_frame_equal(fit.summary(), original.summary(), check_exact=True)
    for each in (fit, fit.update(stations(GRID, [8]))):
        assert np.isfinite(each.summary()["mean"]).all()
        assert np.isfinite(each.loglik)
    rows = pd.concat([everywhere(GRID, [3]), stations(GRID, [8, 9], keep=1.0)])
    draws, table = fit.predict(rows).sample(400, seed=1), original.predict(rows).to_frame()
    assert (abs(draws.mean(axis=0) - table["mean"]) < 5 * table.sd / 400**0.5).all()


@pytest.mark.parametrize(
    "model",
    [
        model_of([var(), dhm.Level()]),
        model_of([var(times="x")]),
        model_of([var(sd=0.0)]),
        model_of([var(), var(name="other")]),
        model_of([var(), dhm.Intercept(by=grid_of(3, 3))]),
        model_of([var(), dhm.Noise(by=MRF(GRID))]),
        model_of([var()], scale=InverseGamma(3, 2)),
        model_of([var()], family=Gaussian(by="store")),
    ],
)
def test_the_sampler_leaves_other_models_to_the_dense_engine(model):
    assert Parts.of(target_of(model, stations(GRID, range(3))).space) is None


REFUSALS = {
    "Name two": lambda: Grid("lon", "lon", step=1, bounds=BOUNDS),
    "step is 0. Give a number above 0": lambda: Grid("lon", "lat", step=0, bounds=BOUNDS),
    "bounds are .* each from low to high": lambda: Grid("lon", "lat", step=1, bounds=[(3, 0), (0, 2)]),
    "span 1.5 by 1 steps": lambda: Grid("lon", "lat", step=2, bounds=BOUNDS),
    "6,000,000 cells, over the limit": lambda: Grid("lon", "lat", step=0.001, bounds=BOUNDS),
    "degree of 1, 2 or 3": lambda: GRID.trend(4),
    "along= one of": lambda: GRID.trend(along="x"),
    "Leave out neighbors=": lambda: MRF(GRID, [("a", "b")]),
    "add up to under 0.5": lambda: MRF(GRID, dependence=(0.3, -0.2)),
    "a column and its pairs": lambda: MRF("area"),
    "pairs of different labels": lambda: MRF("area", [("a", "a")]),
    "a frame of two such columns": lambda: MRF("area", ["NY", "NJ"]),
    "neighbors must be pairs": lambda: MRF("area", {"a": ["b"]}),
    "from 0 to under 1": lambda: MRF("area", [("a", "b")], dependence=1),
    "dependence must be from 0 to 1": lambda: MRF("area", [("a", "b")], dependence=Uniform(2, 3)),
    "threshold is '3'": lambda: Release("3"),
    "rate is -1": lambda: Release(3, -1),
    "takes a dhm.Grid": lambda: VAR("lon"),
    "so no by=": lambda: VAR(GRID, by="store"),
    "own of var .* MRF of its own grid": lambda: VAR(GRID, own=MRF(grid_of(2, 2))),
    "growth of var is 'x'": lambda: VAR(GRID, growth="x"),
    "four of them: north, east, south, west": lambda: VAR(GRID, neighbors=[0.1, 0.2]),
    "release of var is 3": lambda: VAR(GRID, release=3),
    "one state in a cell": lambda: VAR(GRID, variance=InverseWishart(3, [[1.0]])),
    "cannot have a discount": lambda: VAR(GRID, discount=0.9),
    "Give spread=, not initial=": lambda: VAR(GRID, initial=Normal(0, 1)),
    "takes one response": lambda: dhm.Model(["y", "v"], [VAR(GRID)], time="t"),
    "combined with lag": lambda: model_of([var(release=Release(3)), dhm.Regression(dhm.lag("y"))]),
    "with another release": lambda: model_of([var(release=Release(3), name=name) for name in "ab"]),
    "by= cannot be a structure": lambda: model_of(
        [var(release=Release(3))], family=Gaussian(by=dhm.Unstructured("store"))
    ),
    "grid is None. Give dhm.Grid": lambda: dhm.models.lattice("y", time="t", grid=None),
    "variant is 4": lambda: dhm.models.earthquake("y", time="t", grid=GRID, variant=4),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_says_what_is_wrong(message):
    with pytest.raises(ModelError, match=message):
        REFUSALS[message]()


def test_labels_of_another_type_than_the_neighbours_are_refused():
    with pytest.raises(DataError, match=r"No label of column 'store', such as \d, is among the MRF's neighbors"):
        model_of([dhm.Intercept(by=MRF("store", [("0", "1")]))]).fit(stations(GRID, range(2)))


def test_neighbours_may_be_a_frame_or_an_array():
    pairs = [(0, 1), (1, 2)]
    assert MRF("store", pairs) == MRF("store", pd.DataFrame(pairs)) == MRF("store", np.array(pairs))
