"""Grids, MRFs and VARs whose parameters are known, against one joint normal."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.errors import DataError
from dhm.families import Gaussian, Poisson
from dhm.priors import InverseGamma, Normal
from tests import fields
from tests.fields import close
from tests.frames import TERMS
from tests.lattices import Lattices, everywhere, grid_of, stations

GRID, SIDES = grid_of(3, 2), (0.1, 0.25, -0.15, 0.05)
PAIRS = [("a", "b"), ("b", "c"), ("c", "a"), ("c", "y"), ("b", "a"), ("p", "q")]


def var(grid=GRID, **options):
    return dhm.VAR(grid, **{"own": 0.5, "neighbors": SIDES, "sd": 0.6, "spread": 0.9} | options)


def model_of(terms, **options):
    return dhm.Model("y", terms, time="t", **{"series": "store", "family": Gaussian(sd=0.7)} | options)


def everything(grid):
    return [
        dhm.Regression(grid.trend(2), "x", intercept=True, initial=Normal(0.4, 1.3)),
        dhm.Intercept(by=dhm.MRF(grid, dependence=(0.3, -0.15)), spread=0.8),
        var(grid, growth=0.3, release=dhm.Release(1.0, 0.7)),
        dhm.Noise(by=grid, sd=0.4),
    ]


MODELS = {
    "cells": model_of([TERMS["level"](GRID), TERMS["level"](None)]),
    "changing field": model_of([TERMS["trend"](dhm.MRF(GRID, dependence=(0.1, 0.35)))]),
    "constant field": model_of([TERMS["intercept"](dhm.MRF(GRID, dependence=0.2), times="x"), TERMS["ar1"]("store")]),
    "diagonal": model_of([var(neighbors=0)], series=None),
    "growth on a covariate": model_of([var(growth=-0.4, times="x")], scale=InverseGamma(6, 4)),
    "everything": model_of(everything(GRID)),
}


@pytest.mark.quick("cells", "everything")
@pytest.mark.parametrize("name", MODELS)
def test_results_after_an_update_are_those_of_the_joint_normal(name):
    model, batches = MODELS[name], [stations(GRID, [0, 1, 3]), stations(GRID, [4]), stations(GRID, [6])]
    fit = model.fit(batches[0]).update(batches[1]).update(batches[2])
    rows = everywhere(GRID, [2, 7] if name == "everything" else [2, 7, 9])
    Lattices(model, *batches).check_everything(fit, rows)
    whole = model.fit(pd.concat(batches))
    close(fit.loglik, whole.loglik)
    close(*(each.forecast(1, everywhere(GRID, [7])[["t", "x"]][:1]).to_frame()["mean"].sum() for each in (fit, whole)))


@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (1, 3)])
def test_one_row_or_column_of_cells_is_a_lattice_too(shape):
    grid = grid_of(*shape)
    model, data = model_of(everything(grid)), stations(grid, range(4))
    oracle, fit = Lattices(model, data), model.fit(data)
    oracle.check_predictions(fit, everywhere(grid, [1, 4]))
    oracle.check_states(fit, "smoothed")


def test_late_and_ignored_values_change_what_was_released():
    model, data = MODELS["everything"], stations(GRID, range(5))
    late = data[(data.t == 2) & (data.y > 1)]
    assert len(late)
    close(model.fit(data.drop(late.index)).update(late, late="add").loglik, Lattices(model, data).loglik)
    close(model.fit(data).ignore(late).loglik, Lattices(model, data.drop(late.index)).loglik)


@pytest.mark.parametrize(("side", "place"), [(0, (1.5, 0.5)), (1, (0.5, 1.5)), (2, (1.5, 2.5)), (3, (2.5, 1.5))])
def test_a_sides_coefficient_is_on_the_neighbour_on_that_side(side, place):
    model = model_of([var(grid_of(3, 3), own=0, neighbors=np.eye(4)[side])], series=None, family=Gaussian(sd=1e-5))
    fit = model.fit(pd.DataFrame({"t": [0], "lon": 1.5, "lat": 1.5, "y": 5.0}))
    ahead = fit.predict(grid_of(3, 3).cells().assign(t=1)).to_frame()
    close(ahead["mean"], 5.0 * ((ahead.lon == place[0]) & (ahead.lat == place[1])))


@pytest.mark.parametrize("kind", ["intercept", "level", "seasonal", "static", "ar1", "slopes"])
def test_a_neighbour_list_covers_islands_and_areas_with_no_data_yet(kind):
    model = fields.model_of([TERMS[kind](dhm.MRF("store", PAIRS, dependence=0.8)), TERMS["level"](None, name="all")])
    first, second = fields.stations(1, range(3), "abd"), fields.stations(1, [3], "ace")
    fit, rows = model.fit(first), fields.stations(2, [1, 4], "acdyz", keep=0.7)
    Lattices(model, first).check_predictions(fit, rows)
    oracle, fit = Lattices(model, first, second), fit.update(second)
    oracle.check_predictions(fit, rows)
    oracle.check_sums(fit, rows, draws=2000)
    oracle.check_states(fit, "smoothed")


def test_several_responses_share_a_field():
    model = fields.model_of([TERMS["level"](dhm.MRF("store", PAIRS, dependence=0.8))], fields.BOTH)
    data = fields.stations(1, range(3), "abd")
    Lattices(model, data).check_predictions(model.fit(data), fields.stations(2, [1, 4], "acz"))


@pytest.mark.parametrize("kind", ["list", "release"])
def test_counts_match_importance_sampling(kind):
    rng = np.random.default_rng(1)
    if kind == "list":
        terms = [TERMS["intercept"](dhm.MRF("store", PAIRS, dependence=0.9))]
        data = pd.DataFrame({"t": [0, 0, 0, 1], "store": list("abda"), "y": [3.0, 4, 0, 2]})
        rows = pd.DataFrame({"t": 2, "store": list("acdyz")})
    else:
        terms = [var(grid := grid_of(2, 1), growth=0.5, own=0.8, release=dhm.Release(2, 0.3), sd=0.3, spread=0.5)]
        data = everywhere(grid, [0, 1]).assign(y=[4.0, 1, 1, 5]).sort_values("t")
        rows = everywhere(grid, [2])
    mean, K = Lattices(model_of(terms, family=Gaussian(sd=0.0)), data)._joint(rows, data)
    eta, n = rng.multivariate_normal(mean, K, 200_000, method="eigh"), len(rows)
    weights = np.exp((eta[:, n:] * data.y.to_numpy() - np.exp(eta[:, n:])).sum(axis=1))
    expected = weights @ np.exp(eta[:, :n]) / weights.sum()
    fit = model_of(terms, family=Poisson()).fit(data[data.t == 0], "map").update(data[data.t == 1])
    np.testing.assert_allclose(fit.predict(rows).to_frame()["mean"], expected, rtol=0.03)


def test_a_cell_has_its_lower_edges_and_the_last_its_upper_ones():
    grid = dhm.Grid("lon", "lat", step=(0.1, 2), bounds=[(-0.1, 0.7), (10, 14)])
    assert grid.shape == (2, 8)
    lon, lat = [-0.1, 0.1 + 0.2, 0.3, 0.6, 0.7, 0.2999], [10, 12, 11.999, 14, 14, 10]
    assert grid._locate(lon, lat).tolist() == [0, 12, 4, 15, 15, 3]
    assert grid._locate(*grid.cells().to_numpy().T).tolist() == list(range(16))
    assert grid.cells().iloc[9].tolist() == [0.05, 13]


def test_a_rounded_step_leaves_the_bounds_inside():
    grid = dhm.Grid("lon", "lat", step=0.3333333, bounds=[(0, 1), (0, 1)])
    assert grid._locate([0, 1, 1 / 3], [0, 1, 0]).tolist() == [0, 8, 1]


def test_a_point_outside_is_named_wherever_it_arrives():
    model, data = MODELS["diagonal"], stations(GRID, range(2))
    fit, far = model.fit(data), pd.DataFrame({"t": 2, "lon": 1.0, "lat": [1, 2.01], "y": 0.0}, index=[7, 8])
    for use in (model.fit, model.simulate, fit.update, fit.predict):
        with pytest.raises(DataError, match=r"column 'lat' has 2.01 \(row 8\), outside the grid's bounds of 0 to 2"):
            use(far)
    with pytest.raises(DataError, match="every row needs its coordinates"):
        model.fit(far.assign(lat=np.nan))
