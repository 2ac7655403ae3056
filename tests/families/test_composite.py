"""Censored values, hurdles and multinomials, against grids made of SciPy's laws."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dhm
from dhm.families import (
    GEV,
    Binomial,
    Censored,
    Gamma,
    Gaussian,
    Hurdle,
    Multinomial,
    NegativeBinomial,
    Poisson,
    StudentT,
)
from dhm.priors import HalfNormal, Normal

ETA = np.linspace(-4, 6, 2001)
Z = np.linspace(-6, 6, 121)
MASS = special.softmax(-(Z**2) / 2)
LAWS = {
    "gaussian": (Gaussian(sd=1.5), lambda eta: stats.norm(eta, 1.5)),
    "variance": (Gaussian(variance=2.25), lambda eta: stats.norm(eta, 1.5)),
    "student": (StudentT(df=8, sd=1.5), lambda eta: stats.t(8, eta, 1.5)),
    "gamma": (Gamma(shape=2), lambda eta: stats.gamma(2, scale=np.exp(eta) / 2)),
    "poisson": (Poisson(), lambda eta: stats.poisson(np.exp(eta))),
    "negative": (NegativeBinomial(shape=3), lambda eta: stats.nbinom(3, 3 / (3 + np.exp(eta)))),
    "binomial": (Binomial(trials=4), lambda eta: stats.binom(4, special.expit(eta))),
}


def density(law, y):
    return law.pmf(y) if hasattr(law.dist, "pmf") else law.pdf(y)


def on_grid(likelihood):
    """The posterior mean and sd of a predictor whose prior is N(1, 1), and the log evidence."""
    joint = stats.norm.pdf(ETA, 1, 1) * likelihood * (ETA[1] - ETA[0])
    mean = joint @ ETA / joint.sum()
    return mean, np.sqrt(joint @ (ETA - mean) ** 2 / joint.sum()), np.log(joint.sum())


def fitted(family, y, on=(None,), **options):
    terms = [dhm.Intercept(initial=Normal(1, 1), on=name) for name in on]
    data = pd.DataFrame({"t": range(len(y)), "y": y, **options.pop("columns", {})})
    return dhm.Model("y", terms, time="t", family=family, **options).fit(data, "map")


def state(fit, term="intercept"):
    return fit.states(term).iloc[-1][["mean", "sd"]].to_numpy(float)


def check_scores(forecast, y, cdf, points, mass):
    """Against a distribution function that is constant over each cell of a fine grid from zero."""
    found, step = forecast.score([y]).iloc[0], points[1] - points[0]
    mean = (1 - cdf).sum() * step
    assert found["mean"] == pytest.approx(mean, rel=2e-3)
    assert found.sd == pytest.approx(np.sqrt((2 * points * (1 - cdf)).sum() * step - mean**2), rel=3e-3)
    assert found.crps == pytest.approx(((cdf - (points > y)) ** 2).sum() * step, rel=5e-3)
    assert found.log_score == pytest.approx(np.log(mass), abs=3e-3)
    for q in (0.02, 0.3, 0.6, 0.9):
        assert forecast.quantile(q)[0] == pytest.approx(points[np.argmax(cdf >= q)], abs=step, rel=3e-3)


@pytest.mark.parametrize("name", LAWS)
def test_censored_values_match_a_grid(name):
    inner, law = LAWS[name]
    family, step = Censored(inner, lower=1, upper=3), inner.discrete
    y = np.clip(law(1.0).rvs(30, random_state=0), 1, 3)

    def chance(value, own):
        return own.cdf(1) if value == 1 else own.sf(3 - step) if value == 3 else density(own, value)

    fit, grid = fitted(family, y), law(ETA)
    mean, sd, evidence = on_grid(np.prod([chance(value, grid) for value in y], axis=0))
    np.testing.assert_allclose(state(fit), [mean, sd], atol=0.02 * sd)
    assert fit.loglik == pytest.approx(evidence, abs=0.02)
    own, points = law(state(fit) @ [1 + 0 * Z, Z]), np.arange(0.0025, 4, 0.005)
    cdf = np.where(points < 1, 0, np.where(points > 3, 1, own.cdf(points[:, None]) @ MASS))
    forecast = fit.forecast(1)
    for value in (1, 2, 3):
        check_scores(forecast, value, cdf, points, chance(value, own) @ MASS)
    assert forecast.score([3.5]).log_score[0] == -np.inf and forecast.prob_above(3)[0] == 0
    assert 1 - chance(3, own) @ MASS < forecast.score([3]).pit[0] < 1
    assert fit.forecast(1, censor=False).to_frame()["mean"][0] == pytest.approx(own.mean() @ MASS, rel=1e-3)
    expected = family.mean({"mean": 1.0, "lower": 1, "upper": 3} | linked(inner))
    assert expected == pytest.approx(1 + law(1.0).sf(points[(points > 1) & (points < 3)]).sum() * 0.005, rel=1e-4)
    assert np.ptp(forecast.sample(500, 1)) == 2


def linked(family):
    given = {name: getattr(family, name, None) for name in ("sd", "variance", "df", "shape")}
    return {name: np.log(own) for name, own in given.items() if own} | family.known


def test_counts_capped_far_above_zero_match_their_sums():
    y = np.minimum(stats.nbinom(3, 3 / 203).rvs(40, random_state=0), 300)
    fit = fitted(Censored(NegativeBinomial(shape=3), upper=300), y)
    own, points = LAWS["negative"][1](state(fit) @ [1 + 0 * Z, Z]), np.arange(0.5, 302)
    cdf = np.where(points > 300, 1, own.cdf(points[:, None]) @ MASS)
    check_scores(fit.forecast(1), 150, cdf, points, own.pmf(150) @ MASS)


@pytest.mark.parametrize(("transform", "forward", "lower"), [("sqrt", np.sqrt, 0.0), ("log", np.log, 1.5)])
def test_bounds_are_in_the_units_of_the_data(transform, forward, lower):
    x = np.clip(np.random.default_rng(0).normal(0.7, 1, 30), forward(lower), forward(5.0))
    y = np.clip(x**2 if transform == "sqrt" else np.exp(x), lower, 5.0)
    y[x == forward(5.0)], y[x == forward(lower)] = 5.0, lower
    fit = fitted(Censored(Gaussian(sd=1), lower=lower, upper=5), y, transform=transform)
    plain = fitted(Censored(Gaussian(sd=1), lower=forward(lower), upper=forward(5.0)), x)
    np.testing.assert_allclose(state(fit), state(plain))
    own, points = stats.norm(state(fit)[0], np.hypot(state(fit)[1], 1)), np.arange(0.00025, 6, 0.0005)
    cdf = np.where(points < lower, 0, np.where(points > 5, 1, own.cdf(forward(points))))
    inside = own.pdf(forward(2.0)) * (forward(2 + 1e-6) - forward(2.0)) / 1e-6
    for value, mass in ((lower, own.cdf(forward(lower))), (2.0, inside), (5.0, own.sf(forward(5.0)))):
        check_scores(fit.forecast(1), value, cdf, points, mass)


def test_a_blank_is_no_bound_and_demand_needs_none(tmp_path):
    y, stock = [3, 5, 0, 9, 4, 2.0], [5, 5, 0, np.nan, np.nan, 2]
    fit = fitted(Censored(Poisson(), upper="stock"), y, columns={"stock": stock})
    law = stats.poisson(np.exp(ETA))
    mean, sd, _ = on_grid(law.pmf(3) * law.sf(4) * law.pmf(9) * law.pmf(4) * law.sf(1))
    np.testing.assert_allclose(state(fit), [mean, sd], atol=0.02 * sd)
    with pytest.raises(dhm.DataError, match="censor=False"):
        fit.forecast(3)
    fit.save(tmp_path / "fit.dhm")
    fit, plan = dhm.load(tmp_path / "fit.dhm"), pd.DataFrame({"t": [6, 7, 8], "stock": [np.nan, 2, 0]})
    sales, demand = fit.forecast(3, plan).to_frame(), fit.predict(plan[["t"]], censor=False).to_frame()
    assert sales["mean"][0] == pytest.approx(demand["mean"][0], rel=1e-3)
    assert sales.upper.tolist()[1:] == [2, 0] and fit.forecast(3, censor=False).sample(200, 1)[:, 2].max() > 2
    with pytest.raises(dhm.DataError, match="future has no 'stock' for t 8"):
        fit.forecast(3, plan[:2])


@pytest.mark.parametrize("name", ["gamma", "poisson", "negative", "binomial"])
def test_a_hurdle_matches_a_grid_in_each_part(name):
    inner, law = LAWS[name]
    y = law(0.7).rvs(60, random_state=0) * (np.arange(60) % 3 == 0)
    fit, grid, above = fitted(Hurdle(inner), y, (None, "nonzero")), law(ETA), y > 0
    amount = on_grid(np.prod([density(grid, value) / grid.sf(0) for value in y[above]], axis=0))
    odds = on_grid(special.expit(ETA) ** above.sum() * special.expit(-ETA) ** (~above).sum())
    for term, (mean, sd, _) in (("intercept", amount), ("intercept:nonzero", odds)):
        np.testing.assert_allclose(state(fit, term), [mean, sd], atol=0.02 * sd)
    assert fit.loglik == pytest.approx(amount[2] + odds[2], abs=0.02)
    own, p = law(state(fit) @ [1 + 0 * Z, Z]), special.expit(state(fit, "intercept:nonzero") @ [1 + 0 * Z, Z]) @ MASS
    points, forecast = np.arange(0.01, 40, 0.02), fit.forecast(1)
    cdf = 1 - p * (own.sf(points[:, None]) / own.sf(0)) @ MASS
    check_scores(forecast, 0, cdf, points, 1 - p)
    check_scores(forecast, 2, cdf, points, p * (density(own, 2) / own.sf(0)) @ MASS)
    draws = forecast.sample(20_000, 1)
    np.testing.assert_allclose([(draws <= x).mean() for x in points[[0, 60, 160]]], cdf[[0, 60, 160]], atol=0.012)
    assert fit.loo().reliable.all()


def test_a_hurdle_whose_parts_move_together_agrees_with_its_draws():
    level = dhm.Level(on=["mean", "nonzero"], variance=[[0.2, 0.18], [0.18, 0.2]])
    data = pd.DataFrame({"t": range(12), "y": [0, 2, 1, 0, 0, 3, 4, 0, 2, 0, 1, 2.0]})
    forecast = dhm.Model("y", [level], time="t", family=Hurdle(Gamma(shape=3))).fit(data, "map").forecast(2)
    draws = forecast.sample(40_000, 1)
    np.testing.assert_allclose(forecast.to_frame()["mean"], draws.mean(axis=0), rtol=0.04)
    np.testing.assert_allclose((draws > forecast.quantile(0.8)).mean(axis=0), 0.2, atol=0.01)


SHARES = pd.DataFrame({"t": range(4), "a": [5, 7, 0, 4], "b": [3, 1, 0, 6], "c": [2, 4, 0, 2], "n": [10, 12, 0, 12]})


def split(total, data=SHARES):
    scale = dhm.priors.InverseWishart(1e6, 1e6 * np.eye(3))
    terms = [dhm.Intercept(initial=Normal(1, 1))]
    return dhm.Model(list("abc"), terms, time="t", family=Multinomial(total=total), scale=scale).fit(data, "map")


def test_a_multinomial_matches_a_grid_of_its_shares():
    fit, eta = split("n"), ETA[::10]
    first, second = special.expit(np.meshgrid(eta, eta, indexing="ij"))
    shares = np.stack([first, (1 - first) * second, (1 - first) * (1 - second)], axis=-1)
    joint = np.outer(*[stats.norm.pdf(eta, 1, 1) * (eta[1] - eta[0])] * 2)
    for row in SHARES.itertuples():
        joint = joint * stats.multinomial.pmf([row.a, row.b, row.c], row.n, shares)
    assert fit.loglik == pytest.approx(np.log(joint.sum()), abs=0.02)
    joint /= joint.sum()
    forecast = fit.forecast(1, pd.DataFrame({"t": [4], "n": [20]}))
    found = forecast.score([9, 6, 5])
    np.testing.assert_allclose(found["mean"], 20 * np.einsum("ij,ijk->k", joint, shares), rtol=3e-3)
    exact = np.einsum("ij,ijk->k", joint, stats.binom.pmf([9, 6, 5], 20, shares))
    np.testing.assert_allclose(found.log_score, np.log(exact), atol=0.02)
    assert found["mean"].sum() == pytest.approx(20) and (forecast.sample(200, 1).sum(axis=1) == 20).all()
    np.testing.assert_allclose(forecast.shares("response").to_frame()["mean"], found["mean"] / 20, atol=0.01)


def test_a_multinomial_with_no_total_splits_the_latest():
    fit = split(None)
    assert (fit.forecast(1).sample(50, 1).sum(axis=1) == 12).all()
    assert (fit.predict(SHARES[["t"]]).sample(50, 1).reshape(50, 4, 3).sum(axis=2) == SHARES.n.to_numpy()).all()
    np.testing.assert_allclose(fit.one_step().groupby("t")["mean"].sum(), SHARES.n, atol=0.01)
    with pytest.raises(dhm.ModelError, match="give it total="):
        fit.model.simulate(SHARES)
    with pytest.raises(dhm.ModelError, match="no components"):
        fit.forecast(1).components()


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", Censored(NegativeBinomial(), upper="cap")),
        ("y", Censored(Gaussian(sd=HalfNormal(3)), lower=1, upper="cap")),
        ("y", Hurdle(Gamma())),
        (["y", "u"], Multinomial(total="cap")),
    ],
)
def test_each_simulates_updates_and_is_checked(response, family):
    level = dhm.Level(sd=HalfNormal(0.05), initial=Normal(1, 0.3))
    model = dhm.Model(response, [level], time="t", family=family)
    data = model.simulate(pd.DataFrame({"t": range(60), "cap": 4 + np.arange(60) % 5}), 3)
    fit, whole = model.fit(data[:55], "map", seed=1).update(data[55:]), model.fit(data, "map", seed=1)
    assert abs(fit.states("level")["mean"] - whole.states("level")["mean"]).max() < 0.1
    assert np.isfinite(fit.loo().log_score).all() and stats.kstest(fit.one_step().pit, "uniform").pvalue > 1e-3
    assert "calibration" in str(fit.diagnostics()) and fit.monitor().empty


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Censored(), "no bound"),
        (lambda: Censored(lower=2, upper=1), "not below"),
        (lambda: Censored(Poisson(), upper=2.5), "whole number"),
        (lambda: Censored(Gaussian(by="store"), lower=0), "Gaussian with by="),
        (lambda: Censored(Gaussian(sd=0), lower=0), "needs noise"),
        (lambda: Censored(GEV(), lower=0), "cannot wrap a GEV"),
        (lambda: Censored(Hurdle(Gamma()), upper=3), "cannot wrap a Hurdle"),
        (lambda: Hurdle(Gaussian()), "cannot wrap a Gaussian"),
        (lambda: Hurdle("Gamma"), "Give one from dhm.families"),
        (lambda: Hurdle(Gamma(), nonzero=1), "below 1"),
        (lambda: Multinomial(total=0.5), "whole number"),
        (lambda: fitted(Multinomial(), [1]), "several responses"),
        (lambda: fitted(Censored(Gamma(), upper=3), [1], transform="log"), "Censored Gamma has its own link"),
        (lambda: fitted(Hurdle(Gamma(), nonzero=0.5), [1], ["nonzero"]), "a term also feeds it"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises(dhm.ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fitted(Censored(lower=0), [1, -1]), r"row 1\), which is under its lower bound"),
        (lambda: fitted(Censored(upper="u"), [1, 4], columns={"u": 3}), r"row 1\), which is over its upper bound"),
        (lambda: fitted(Censored(lower=2, upper="u"), [2, 2], columns={"u": [3, 1]}), r"'u' has 1 \(row 1"),
        (lambda: fitted(Censored(Poisson(), upper="u"), [2, 2], columns={"u": [3, 2.5]}), r"row 1\), but a bound"),
        (lambda: fitted(Hurdle(Gamma()), [0, -1]), r"row 1\), but a Hurdle"),
        (lambda: split("n", SHARES.assign(a=[5, 13, 0, 4])), r"row 1\), which is more than its total"),
        (lambda: split("n", SHARES.assign(a=[5, 6, 0, 4])), r"row 1\), and that row's counts do not add up"),
        (lambda: split(None, SHARES.assign(b=[3, np.nan, 0, 6])), r"'b'.*row 1\), but a Multinomial needs all"),
    ],
)
def test_a_bad_value_names_its_row(make, message):
    with pytest.raises(dhm.DataError, match=message):
        make()


@pytest.mark.parametrize("family", [Hurdle(Gamma(shape=2)), Censored(Gaussian(sd=1), lower=0)])
def test_nothing_but_zeros_brings_a_warning(family):
    with pytest.warns(dhm.InferenceWarning, match="only the prior says"):
        fitted(family, np.zeros(5))


def test_each_part_of_a_hurdle_takes_its_own_regression():
    model = dhm.Model("y", [dhm.Regression("x"), dhm.Regression("x", on="nonzero")], time="t", family=Hurdle(Gamma()))
    assert [term.label for term in model.terms] == ["regression", "regression:nonzero"]
