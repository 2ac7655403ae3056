from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy import special

import dhm
from dhm.families import Gaussian, Poisson
from dhm.priors import InverseGamma, InverseWishart, Normal
from dhm.reports.export import to_arviz


def test_names_with_a_slash_reach_arviz_and_stay_apart():
    pytest.importorskip("arviz_base")
    names = ["level[a/b].sd", "level[a_b].sd", "x/y_z", "x_y/z"]
    index = pd.MultiIndex.from_product([range(2), range(5)], names=["chain", "draw"])
    draws = pd.DataFrame(np.arange(40.0).reshape(10, 4), index, names)
    found = to_arviz(draws, "gibbs", 2).posterior.data_vars
    assert list(found) == ["level[a_b].sd_", "level[a_b].sd", "x_y_z", "x_y_z_"]
    for name, (variable, values) in zip(names, found.items(), strict=True):
        assert values.attrs.get("long_name", variable) == name
        np.testing.assert_array_equal(values, draws[name].unstack())


def shops():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(12), list("abc")], names=["t", "shop"]).to_frame(False)
    rows["price"] = rng.normal(1, 0.5, len(rows))
    y = 2 - rows.price + rng.normal(0, 0.5, len(rows))
    return rows.assign(y=y, v=y + rng.normal(0, 0.3, len(rows)), count=rng.poisson(np.exp(2 - rows.price)))


PRICE = dhm.Regression("price", intercept=True, initial=Normal(0, 3))
SCALED = {"family": Gaussian(sd=1), "scale": InverseGamma(2, 1)}
SIGMA = InverseWishart(4, np.eye(2))


def model(*terms, response="y", **options):
    return dhm.Model(response, [PRICE, *terms], time="t", series="shop", **options)


@pytest.mark.parametrize(
    ("options", "prior"), [(SCALED, [[2.0]]), ({"response": ["y", "v"], "scale": SIGMA}, np.eye(2))]
)
def test_coefficients_are_joint_draws_from_the_conjugate_posterior(options, prior):
    pytest.importorskip("arviz_base")
    data, q = shops(), len(prior)
    fit = model(**options).fit(data, seed=1)
    found = fit.to_arviz(log_likelihood=False).posterior
    names = [name for name in fit.summary().index if name.startswith("regression")]
    draws = np.array([found[name].to_numpy().ravel() for name in names])
    X, Y = np.column_stack([np.ones(len(data)), data.price]), data[["y", "v"][:q]].to_numpy()
    C = np.linalg.inv(X.T @ X + np.eye(2) / 9)
    m = C @ X.T @ Y
    covariance = np.kron((prior + Y.T @ (Y - X @ m)) / (4 + len(data) - q - 1), C)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - m.T.reshape(-1, 1))
    assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(1000))
    assert_allclose(np.cov(white), np.eye(2 * q), atol=4 * np.sqrt(2 / 1000))


CASES = {
    "scale": (model(**SCALED), "auto"),
    "groups": (model(dhm.Level(by="shop"), dhm.Level(sd=0.1, initial=Normal(0, 0.1))), "auto"),
    "discount": (model(dhm.Level(discount=0.9, initial=Normal(0, 0.3))), "auto"),
    "partly missing": (model(response=["y", "gappy"], scale=SIGMA), "auto"),
    "paths": (model(response="count", family=Poisson()), "mcmc"),
    "paths and cavities": (model(dhm.Noise(by="shop"), response="count", family=Poisson()), "mcmc"),
    "sites": (model(dhm.Noise(by="shop"), response="count", family=Poisson()), "laplace"),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.quick("scale")
@pytest.mark.parametrize("name", CASES)
def test_arviz_agrees_on_the_coefficients_and_the_scores(name):
    pytest.importorskip("arviz_base")
    data = shops().assign(gappy=lambda rows: rows.v.mask(rows.index % 5 == 0))
    fit = CASES[name][0].fit(data, CASES[name][1], seed=1)
    tree, ours = fit.to_arviz(), fit.loo()
    for label, row in fit.summary().filter(like="regression", axis=0).iterrows():
        assert tree.posterior[label].mean() == pytest.approx(row["mean"], abs=0.2 * row.sd)
        assert tree.posterior[label].std() == pytest.approx(row.sd, rel=0.15)
    assert tree.constant_data["shop"].to_numpy().tolist() == ours.shop.tolist()
    (logs,) = (own.to_numpy().reshape(-1, len(ours)).T for own in tree.log_likelihood.data_vars.values())
    found = [special.logsumexp(array_stats.psislw(logs)[0] + logs, axis=1)]
    if find_spec("xarray_einstats"):  # which ArviZ's own loo needs
        found.append(import_module("arviz_stats.loo.loo").loo(tree, pointwise=True).elpd_i)
    for scores in found:
        assert_allclose(scores, ours.log_score, atol=0.05, rtol=0.03)


def test_log_likelihoods_are_left_out_or_refused_where_there_is_no_loo(tmp_path):
    pytest.importorskip("arviz_base")
    lagged = model(dhm.Regression(dhm.lag("y"), name="lag"), **SCALED).fit(shops(), seed=1, draws=20)
    model(**SCALED).fit(shops(), seed=1, draws=20).save(tmp_path / "fit", slim=True)
    for fit, reason in [(lagged, "lag of the response"), (dhm.load(tmp_path / "fit"), "slim")]:
        assert list(fit.to_arviz().children) == ["posterior"]
        with pytest.raises(dhm.ModelError, match=reason):
            fit.to_arviz(log_likelihood=True)
    with pytest.raises(dhm.ModelError, match='A fit by "map" has no draws'):
        model().fit(shops(), "map").to_arviz()
