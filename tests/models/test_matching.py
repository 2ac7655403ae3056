"""One fit's posterior as another's prior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.errors import ModelError
from dhm.families import Gaussian, NegativeBinomial, Poisson
from dhm.matching import inheriting, matched
from dhm.parameters import Covariance, Shape
from dhm.priors import Beta, HalfNormal, InverseGamma, InverseWishart, Normal
from dhm.reports.summary import prior_draws, weighted_points
from dhm.space.mrf import Dependence
from tests import fields
from tests.frames import close, known_model, panel
from tests.inference.test_target import target_of
from tests.lattices import grid_of, stations

WISHART = InverseWishart(5, [[1.0, 0.3], [0.3, 0.5]])
DATA = panel(np.random.default_rng(1), range(12))
DATA = DATA.assign(v=3 * DATA.y + 5 * DATA.w, n=np.round(np.exp(DATA.y / 2)))
MODELS = {
    "variances": known_model([dhm.Level(variance=InverseGamma(6, 1))], family=Gaussian(variance=HalfNormal(9))),
    "bounded": known_model([dhm.Trend(damping=Beta(8, 4), sd=0.3, slope_sd=0.1), dhm.AR(2, by="store", sd=1.0)]),
    "matrix": known_model([dhm.Noise("x", intercept=True, variance=WISHART, by="store")]),
    "pooled": known_model([dhm.Intercept()], family=Gaussian(by="store")),
    "panel": dhm.models.panel("y", time="t", series=["store", "product"]),
    "counts": dhm.Model("n", [dhm.Intercept(), dhm.Noise(by="store")], time="t", family=NegativeBinomial()),
}


def inherited(model, fit, data=DATA):
    return target_of(model.with_priors(fit), data).space


@pytest.mark.parametrize("name", MODELS)
def test_each_new_prior_sits_where_the_posterior_did(name):
    fit = MODELS[name].fit(DATA, "map")
    old, new = fit._posterior.space, MODELS[name].with_priors(fit).fit(DATA.assign(t=DATA.t + 12), "map")
    names, posterior = old.reported(weighted_points(fit._posterior, 1000)[0])
    posterior, prior = posterior[:, : len(names)], prior_draws(new._posterior, 400)[names].to_numpy()
    share = (prior < np.median(posterior, axis=0)).mean(axis=0)
    assert (abs(share - 0.5) < 0.25).all()
    assert (abs(np.log(stats.iqr(prior, axis=0) / stats.iqr(posterior, axis=0))) < np.log(2)).all()
    assert set(old.places) <= set(dict(new.model.inherited))


def test_the_inherited_priors_are_the_ones_in_the_density():
    model = known_model([dhm.Regression("x", intercept=True), dhm.Level(by="store", spread=1.0)], family=Gaussian())
    fit = model.fit(DATA, "map")
    priors, table = dict(model.with_priors(fit).inherited), fit.summary()
    close(priors["regression.initial"].mean, table["mean"][["regression.intercept", "regression.x"]])
    close(priors["regression.initial"].sd, table["sd"][["regression.intercept", "regression.x"]])
    terms = [
        dhm.Regression("x", intercept=True, initial=priors["regression.initial"]),
        dhm.Level(by="store", spread=1.0, sd=priors["level[store].sd"]),
    ]
    found = model.with_priors(fit).fit(DATA[DATA.t < 3], "map")
    expected = known_model(terms, family=Gaussian(sd=priors["obs.sd"])).fit(DATA[DATA.t < 3], "map")
    assert found.priors == expected.priors
    close(found.summary(), expected.summary(), 1e-3)


@pytest.mark.parametrize("step", [1, -1])
def test_an_sd_is_inherited_whether_its_prior_was_on_it_or_on_the_variance(step):
    families = [Gaussian(sd=HalfNormal(3)), Gaussian(variance=HalfNormal(9))][::step]
    old, new = (known_model([dhm.Intercept()], family=family) for family in families)
    space = inherited(new, fit := old.fit(DATA, "map"))
    close(space.values(space.start())["obs.sd"], fit.summary()["mean"]["obs.sd"], 1e-3)


def test_a_scale_that_was_integrated_out_is_inherited():
    model = known_model([dhm.Level(sd=0.3, initial=Normal(0, 1))], scale=InverseGamma(3, 2))
    fit = model.fit(DATA)
    prior, row = model.with_priors(fit).fit(DATA[:4]).priors["scale"], fit.summary().loc["scale"]
    law = stats.invgamma(prior.shape, scale=prior.scale)
    np.testing.assert_allclose([law.mean(), law.std()], row[["mean", "sd"]], rtol=0.05)


def test_the_covariance_of_several_responses_is_inherited():
    model = dhm.Model(fields.BOTH, [dhm.Level()], time="t")
    fit = model.fit(DATA, "map")
    sds = fit.summary()["mean"][["scale.sd[y]", "scale.sd[v]"]]
    for later in (DATA[:20], DATA[:20].assign(v=DATA.v[:15])):
        prior = inherited(model, fit, later).priors["scale"]
        np.testing.assert_allclose(np.sqrt(np.diagonal(prior.scale) / prior.df), sds, rtol=0.05)
        np.testing.assert_allclose(prior.df, len(DATA) + 3, rtol=0.15)


def test_an_inverse_wishart_is_matched_by_itself():
    draws = stats.invwishart(12, WISHART.scale).rvs(20_000, random_state=1)
    prior = matched(Covariance("V", WISHART, ("a", "b")), draws, np.full(20_000, 1 / 20_000))
    np.testing.assert_allclose([prior.df, *np.ravel(prior.scale)], [12, *np.ravel(WISHART.scale)], rtol=0.05)


def test_the_shape_of_several_counts_does_not_move_with_the_new_datas_units():
    rng, firm = np.random.default_rng(1), InverseWishart(200, [[1.0, 0.5], [0.5, 1.0]])
    old, new = (Shape("scale", firm, ("a", "b"), units=np.array(units)) for units in ([0.5, 1.5], [1.2, 0.8]))
    draws = [old.draw(rng) for _ in range(500)]
    new = inheriting(new, matched(old, draws, np.full(500, 1 / 500)))
    np.testing.assert_allclose(np.mean([new.draw(rng) for _ in range(500)], axis=0), np.mean(draws, axis=0), rtol=0.05)


def test_what_is_known_stays_known():
    fit = known_model([dhm.Intercept(), dhm.Noise()], family=Gaussian()).fit(DATA, "map")
    model = known_model([dhm.Intercept(initial=Normal(2, 0)), dhm.Noise(sd=0.5)])
    assert model.with_priors(fit).fit(DATA).loglik == model.fit(DATA).loglik


@pytest.mark.parametrize("term", [dhm.Regression("w", "x"), dhm.Regression("x", "w", times="w")])
def test_coefficients_of_other_columns_are_not_inherited(term):
    fit = known_model([dhm.Regression("x", "w")]).fit(DATA)
    assert known_model([term]).with_priors(fit).fit(DATA).priors == known_model([term]).fit(DATA).priors


def test_one_variant_hands_its_fields_to_the_next():
    data = stations(grid := grid_of(3, 3), range(5))
    second, main = (dhm.models.earthquake("y", time="t", grid=grid, variant=variant) for variant in (2, "main"))
    fit = second.fit(data, "map")
    handed, priors = dict(main.with_priors(fit).inherited), inherited(main, fit, data).priors
    assert set(handed) == {*fit._posterior.space.places, "trend.initial"} - {"mean.dependence"}
    own = target_of(main, data).space.priors
    del own["obs.variance"], own["strain.variance"]  # they are handed on as sds
    assert priors == own | handed | {"mean_earlier.initial": Normal(1, 0.1)}
    close(handed["strain.own.field"].mean, fit._posterior.modal.values()["strain.own.field"])
    rows = data.drop(columns="y")
    drawn = pd.DataFrame([main.with_priors(fit).simulate(rows, seed).attrs["parameters"] for seed in range(12)])
    assert stats.kstest(drawn["strain.north"], handed["strain.north"].cdf).pvalue > 1e-3


def test_a_narrow_inherited_dependence_is_drawn_at_once_and_stays_proper():
    parameter = inheriting(Dependence("dependence", None, (200, 200)), Normal([0.3, 0.2], [1e-4, 1e-4]))
    draws = np.array([parameter.draw(np.random.default_rng(seed)) for seed in range(200)])
    assert (2 * np.cos(np.pi / 201) * draws.sum(axis=1) < 1).all()
    close(draws.mean(axis=0), [0.3, 0.2], 1e-4)


@pytest.mark.parametrize(
    "change",
    [{"family": Poisson()}, {"transform": "log"}, {"scale": InverseGamma(3, 2)}, {"response": ["y", "v"]}],
)
def test_a_fit_on_another_scale_is_refused(change):
    model = dhm.Model("y", [dhm.Intercept()], time="t")
    with pytest.raises(ModelError, match="with_priors needs a fit with the same"):
        replace(model, **change).with_priors(model.fit(DATA, "map"))


def test_only_a_fit_is_taken():
    with pytest.raises(ModelError, match=r"with_priors takes the result of Model\.fit, not Model"):
        MODELS["matrix"].with_priors(MODELS["matrix"])
