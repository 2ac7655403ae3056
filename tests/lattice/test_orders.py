"""A VAR of higher order, with neighbours' coefficients that vary in space, against its own equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.families import Gaussian
from dhm.priors import Normal
from tests.fields import close
from tests.inference.test_target import differences, target_of
from tests.lattices import grid_of, toward

GRID = grid_of(3, 2)
SIDES = ("north", "east", "south", "west")


def frame(periods):
    rows = GRID.cells().reset_index(names="cell").merge(pd.DataFrame({"t": range(periods)}), how="cross")
    return rows.sort_values(["t", "cell"]).assign(y=np.random.default_rng(1).normal(size=len(rows)))


def model_of(**options):
    return dhm.Model("y", [dhm.VAR(GRID, sd=0.6, spread=0.8, **options)], time="t", family=Gaussian(sd=0.5))


def test_it_is_the_dense_normal_of_its_equations(tmp_path):
    data, second = frame(8), (0.2, 0.1, Normal(0, 0.3), -0.1, 0.05)
    model = model_of(
        own=0.4, neighbors=(dhm.MRF(GRID), 0.1, None, dhm.MRF(GRID)), order=3, earlier=[second, 0.05], growth=0.3
    )
    model.fit(data[data.t < 5], "map").save(tmp_path / "fit.dhm")
    fit = dhm.load(tmp_path / "fit.dhm").update(data[data.t == 5], learn=False)
    sides, found = np.array([fit.states(f"var.{side}")["mean"] for side in SIDES]), fit.summary()["mean"]
    assert np.ptp(sides[0]) > 0
    pattern = np.concatenate([np.eye(6)[None], toward(GRID)])
    lags = [0.4 * np.eye(6) + (sides[:, :, None] * toward(GRID)).sum(axis=0)]
    lags += [np.tensordot(own, pattern, 1) for own in ([0.2, 0.1, found["var.east[2]"], -0.1, 0.05], [0.05] * 5)]
    # The first period before the data is random, and those before it are zero.
    B = np.linalg.inv(np.eye(54) - sum(np.kron(np.eye(9, k=-j), G) for j, G in enumerate(lags, 1)))
    mean, K = (
        (B @ np.repeat([0] + [0.3] * 8, 6))[6:],
        (B * np.repeat([0.64] + [0.36] * 8, 6) @ B.T)[6:, 6:] + 0.25 * np.eye(48),
    )
    close(fit.loglik, stats.multivariate_normal(mean[:36], K[:36, :36]).logpdf(data.y[:36]), 1e-6)
    gain, forecast = np.linalg.solve(K[:36, :36], K[:36, 36:]).T, fit.predict(data[36:]).to_frame()
    close(forecast["mean"], mean[36:] + gain @ (data.y[:36] - mean[:36]), 1e-6)
    close(forecast.sd**2, (K[36:, 36:] - gain @ K[:36, 36:]).diagonal(), 1e-6)
    companion = np.vstack([np.hstack(lags), np.eye(12, 18)])
    posterior = fit._posterior
    close(
        posterior.space.dynamics[0].coupling(posterior.modal.values()).radius(),
        abs(np.linalg.eigvals(companion)).max(),
        1e-6,
    )
    draws = np.array(
        [
            model_of(own=0.4, neighbors=0, order=2, earlier=[(0.5, 0, 0, 0, 0)], growth=3).simulate(data, seed=s).y
            for s in range(20)
        ]
    )
    assert abs(draws[:, 12:18].mean() - (3 + 0.4 * 4.2 + 0.5 * 3)) < 4.5 / 120**0.5


def test_the_gradient_equals_differences():
    model = model_of(own=dhm.MRF(GRID), neighbors=dhm.MRF(GRID), order=2, growth=Normal(0, 1), release=dhm.Release(0.5))
    target = target_of(model, frame(5))
    x = target.space.start() + np.random.default_rng(1).normal(0, 0.5, target.space.size)
    close(target.with_gradient(x).gradient, differences(lambda x: target.at(x).log_density, x), 1e-5)


@pytest.mark.parametrize(
    "options", [{"order": 0}, {"order": 2, "earlier": [0.1, 0.1]}, {"order": 2, "earlier": [(1, 2)]}]
)
def test_a_bad_order_is_refused(options):
    with pytest.raises(dhm.ModelError, match=r"order of var|earlier of var"):
        dhm.VAR(GRID, **options)
