"""A spread that correlates a term's components, as in a mixed model's random intercept and slope."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.families import Gaussian
from dhm.priors import InverseWishart, Normal
from tests.frames import close, same_tables

START = np.array([[4.0, -1.2], [-1.2, 1.0]])
NAMES = ["own.spread[intercept]", "own.spread[x]", "own.spread_corr[intercept,x]"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    t, shop = np.indices((6, 80)).reshape(2, -1)
    x, own = rng.normal(size=t.size), rng.multivariate_normal([0, 0], START, 80)[shop]
    return pd.DataFrame({"t": t, "shop": shop, "x": x, "y": own[:, 0] + own[:, 1] * x + rng.normal(0, 0.5, t.size)})


def model(spread):
    own = dhm.Regression(["x"], intercept=True, by="shop", spread=spread, name="own")
    return dhm.Model("y", [dhm.Intercept(initial=Normal(0, 1)), own], time="t", series="shop", family=Gaussian(sd=0.5))


def test_the_likelihood_is_the_joint_normal_at_the_reported_matrix(data):
    fit = model("full").fit(data, "map")
    a, b, r = fit.summary().loc[NAMES, "mean"]
    Z, same = np.column_stack([np.ones(len(data)), data.x]), np.equal.outer(*[data.shop.to_numpy()] * 2)
    cov = 1 + Z @ np.array([[a * a, r * a * b], [r * a * b, b * b]]) @ Z.T * same + 0.25 * np.eye(len(data))
    close(fit.loglik, stats.multivariate_normal(cov=cov).logpdf(data.y))


def test_the_posterior_finds_the_truth_and_survives_a_save(data, tmp_path):
    fit = model(InverseWishart(3, np.eye(2))).fit(data, seed=1)
    table = fit.summary().loc[NAMES]
    assert (abs(table["mean"] - [2, 1, -0.6]) < 3 * table.sd).all() and table.sd.max() < 0.25
    fit.save(tmp_path / "fit.dhm")
    same_tables(dhm.load(tmp_path / "fit.dhm").summary(), fit.summary())
    assert isinstance(fit.model.with_priors(fit).fit(data, "map").priors["own.spread"], InverseWishart)


def test_a_matrix_of_the_wrong_size_is_refused(data):
    with pytest.raises(dhm.ModelError, match="spread of own has size 3, but its components are: intercept, x"):
        model(InverseWishart(4, np.eye(3))).fit(data)


def test_a_known_variance_matrix_is_in_the_summary(data):
    term = dhm.Noise("x", intercept=True, variance=START)
    table = dhm.Model("y", [term], time="t", series="shop", family=Gaussian(sd=1)).fit(data).summary()
    close(table.loc[["noise.sd[intercept]", "noise.sd[x]", "noise.corr[intercept,x]"], "mean"], [2, 1, -0.6])
