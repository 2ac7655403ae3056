"""Components, effects, scenarios and sums of written-out models, against one dense regression."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose as close
from scipy import special, stats

import dhm
from dhm.families import Binomial, Gamma, Gaussian, NegativeBinomial, Poisson
from dhm.priors import Normal
from tests.models.test_unseen import means, reloaded

T, H, rng = 14, 4, np.random.default_rng(0)
ALL = pd.MultiIndex.from_product([range(4), range(T + H)], names=["shop", "t"]).to_frame(index=False)
ALL = ALL.assign(
    brand=np.array(list("aabb"))[ALL.shop],
    price=rng.uniform(1, 2, len(ALL)),
    offer=rng.choice(["end", "no", "top"], len(ALL)),
)
ALL["y"] = 20 - 3 * ALL.price + 2 * np.cos(ALL.t * np.pi / 2) + rng.normal(size=len(ALL))
PAST, PLAN = ALL[ALL.t < T], ALL[ALL.t >= T]
TERMS = [
    dhm.Level(sd=0.3, initial=Normal(0, 30)),
    dhm.Seasonal(4, 1, sd=0.2, initial=Normal(0, 2)),
    dhm.Intercept(by="shop", spread=1),
    dhm.Regression("price", "offer", initial=Normal(0, 5), baseline={"offer": "no"}),
    dhm.Regression("price", by="brand", spread=1),
    dhm.Regression("price", by="shop", spread=0.5, dynamic=True, sd=0.1),
]
MODEL = dhm.Model("y", TERMS, time="t", series="shop", family=Gaussian(sd=1))
FIT = MODEL.fit(PAST, seed=1)


def loadings(rows):
    """Each part's loadings on one vector of independent standard normals."""
    t, shop, steps = rows.t.to_numpy()[:, None], np.eye(4)[rows.shop], np.arange(-1, T + H)
    walk, turn = 1.0 * (steps <= t), (t - steps) * np.pi / 2
    own = (shop[:, :, None] * (walk * np.where(steps < 0, 0.5, 0.1))[:, None]).reshape(len(rows), -1)
    wave = np.tile(walk * np.where(steps < 0, 2, 0.2), 2) * np.hstack([np.cos(turn), np.sin(turn)])
    parts = {
        "level": np.hstack([walk * np.where(steps < 0, 30, 0.3), shop]),
        "season 4": wave,
        "shared": np.full((len(rows), 1), 5.0),
        "brand": np.eye(2)[rows.shop // 2],
        "shop": own,
        "offer": 5.0 * (rows.offer.to_numpy()[:, None] == np.array(["end", "top"])),
    }
    ends = np.cumsum([part.shape[1] for part in parts.values()])
    found = {
        name: np.pad(part, ((0, 0), (end - part.shape[1], ends[-1] - end)))
        for (name, part), end in zip(parts.items(), ends, strict=True)
    }
    return found | {"price": rows.price.to_numpy()[:, None] * (found["shared"] + found["brand"] + found["shop"])}


def design(rows):
    return sum(loadings(rows)[name] for name in ("level", "season 4", "price", "offer"))


C = np.linalg.inv(np.eye(design(PAST).shape[1]) + design(PAST).T @ design(PAST))
M = C @ design(PAST).T @ PAST.y.to_numpy()


def moments(X):
    return np.column_stack([X @ M, np.sqrt((X @ C * X).sum(axis=1))])


def table(components):
    return components.pivot(index=["shop", "t"], columns="component", values="contribution")


@pytest.mark.parametrize("rows", [PAST, PLAN, ALL], ids=["past", "future", "both"])
def test_components_are_each_parts_posterior_mean(rows):
    found = table(FIT.predict(rows).components())
    assert set(found) == {"level", "season 4", "price", "offer"}
    for name in found:
        close(found[name], loadings(rows)[name] @ M, atol=1e-8)


def test_components_of_the_history_of_sums_of_a_slim_fit_and_from_usual_values(tmp_path):
    forecast = FIT.forecast(H, PLAN)
    parts = forecast.components()
    close(table(FIT.components()), table(FIT.predict(PAST).components()))
    close(reloaded(FIT, tmp_path, True).forecast(H, PLAN).components().contribution, parts.contribution, atol=1e-9)
    summed = forecast.aggregate("brand", periods=H).components()
    close(summed.contribution, parts.groupby(["brand", "component"], sort=False).contribution.sum(), atol=1e-9)
    usual = PLAN.assign(price=PLAN.price - PLAN.shop.map(PAST.groupby("shop").price.mean()))
    close(table(forecast.components(usual=True)).price, loadings(usual)["price"] @ M, atol=1e-8)


@pytest.mark.parametrize(("by", "parts"), [(None, "shared"), ("brand", "shared brand"), ("shop", "shared brand shop")])
def test_an_effect_is_the_sum_of_its_parts_with_their_covariance(by, parts):
    last = PAST[PAST.t == T - 1]
    last = last.drop_duplicates(by) if by else last[:1]
    found, expected = FIT.effects("price", by, 0.8), moments(sum(loadings(last)[name] for name in parts.split()))
    assert list(found) == [*[by] * bool(by), "mean", "sd", "lower", "upper"]
    close(found[["mean", "sd"]], expected)
    close(found.lower, stats.norm.ppf(0.1, *expected.T))


def test_categories_have_an_effect_each_and_a_wrong_name_is_refused():
    found = FIT.effects("offer")
    assert found.effect.tolist() == ["offer[end]", "offer[top]"]
    close(found[["mean", "sd"]], moments(loadings(PAST[:2].assign(offer=["end", "top"]))["offer"]))
    with pytest.raises(dhm.ModelError, match="no effect of 'Price'. Did you mean 'price'"):
        FIT.effects("Price")
    with pytest.raises(dhm.ModelError, match="'region', which labels no group"):
        FIT.effects("price", by="region")


CUT = PLAN.assign(price=PLAN.price - 0.3 * (PLAN.t > T), offer=PLAN.offer.mask(PLAN.t == T + 1, "top"))


def test_a_scenario_and_its_sums_are_differences_under_the_same_states():
    scenario, X = FIT.scenario(CUT, baseline=PLAN.sample(frac=1, random_state=0)), design(CUT) - design(PLAN)
    close(scenario.to_frame()[["mean", "sd"]], moments(X), atol=1e-7)
    close(scenario.aggregate().to_frame()[["mean", "sd"]], moments(X.reshape(4, H, -1).sum(axis=0)), atol=1e-7)
    whole, running = scenario.aggregate(periods=H).to_frame(), scenario.aggregate("shop", cumulative=True).to_frame()
    close(whole[["mean", "sd"]], moments(X.sum(axis=0, keepdims=True)), rtol=0.04)
    close(running[["mean", "sd"]], moments(X.reshape(4, H, -1).cumsum(axis=1).reshape(X.shape)), rtol=0.04, atol=1e-7)
    close(table(scenario.components())[["level", "season 4"]], 0, atol=1e-9)
    with pytest.raises(dhm.DataError, match="baseline has no row with the t, shop, brand of row 14"):
        FIT.scenario(CUT, baseline=PLAN[1:])


@pytest.mark.parametrize("rows", [PLAN, ALL[ALL.t >= T - 2]], ids=["future", "both"])
def test_under_a_transform_both_plans_share_their_states_and_noise(rows):
    fit = dhm.Model("y", TERMS, time="t", series="shop", family=Gaussian(sd=1), transform="log").fit(
        PAST.assign(y=np.exp(PAST.y)), seed=1
    )
    cut, z = (
        rows.assign(price=rows.price - 0.2),
        np.random.default_rng(1).multivariate_normal(M, C, 20_000, method="cholesky").T,
    )
    noise = np.random.default_rng(2).normal(size=(len(rows), 20_000))
    expected = np.exp(design(cut) @ z + noise) - np.exp(design(rows) @ z + noise)
    scenario = fit.scenario(cut, baseline=rows)
    for q in (0.1, 0.5, 0.9):
        close((expected < scenario.quantile(q)[:, None]).mean(axis=1), q, atol=0.04)
    close(means(scenario), means(fit.predict(cut)) - means(fit.predict(rows)))
    assert not fit.scenario(rows, baseline=rows).sample(5, 1).any()
    close(table(scenario.components()).price, means(scenario), rtol=1e-6)
    parts, mean = table(fit.predict(rows).components()), means(fit.predict(rows))
    others = sum(loadings(rows)[name] @ M for name in ("season 4", "price", "offer"))
    close(parts.level, mean * np.exp(-others), rtol=1e-6)
    close(parts.price / (mean - parts.level), loadings(rows)["price"] @ M / others, rtol=1e-6)


@pytest.mark.parametrize(
    "family",
    [Poisson(), NegativeBinomial(shape=5), Binomial(trials=40), Gamma(shape=5)],
    ids=lambda own: type(own).__name__,
)
def test_under_a_link_a_known_effect_gives_its_exact_uplift_and_components(family):
    terms = [dhm.Intercept(initial=Normal(1, 1e-5)), dhm.Regression("x", initial=Normal(0.5, 1e-5))]
    fit = dhm.Model("y", terms, time="t", family=family).fit(
        pd.DataFrame({"t": [0, 1], "x": [0, 1], "y": 3}), "map", seed=1
    )
    plan, inverse = (
        pd.DataFrame({"t": [2], "x": 1.0}),
        (lambda x: 40 * special.expit(x)) if isinstance(family, Binomial) else np.exp,
    )
    draws, (base, more) = fit.scenario(plan, baseline=plan.assign(x=0.0)).sample(20_000, 1), inverse(np.array([1, 1.5]))
    close(draws.mean(), more - base, rtol=0.03)
    assert draws.min() >= 0 and (draws % 1 == 0).all() == family.discrete
    close(fit.predict(plan).components().contribution, [base, more - base], rtol=1e-4)


def test_a_plans_effect_carries_on_through_a_lag_of_the_response():
    terms = [dhm.Intercept(), dhm.Regression(dhm.lag("y"), "price", initial=Normal((0.5, -2), (1e-7, 1e-7)))]
    fit = dhm.Model("y", terms, time="t", series="shop", family=Gaussian(sd=1)).fit(PAST, seed=1)
    found = fit.scenario(PLAN.assign(price=PLAN.price - (PLAN.t == T)), baseline=PLAN).to_frame()
    close(found[["mean", "lower", "upper"]].T, [[2, 1, 0.5, 0.25] * 4] * 3, rtol=1e-4)


def test_a_fields_effects_reach_new_places():
    places = PAST.assign(x=PAST.shop * 1.0, z=PAST.shop % 2)
    terms = [dhm.Level(), dhm.Regression("price"), dhm.Regression("price", by=dhm.Matern("x", "z", range=3), spread=1)]
    fit, new = (
        dhm.Model("y", terms, time="t", series="shop").fit(places, "map"),
        pd.DataFrame({"shop": [9], "t": T, "x": 0.5, "z": 0.5, "price": 1.0}),
    )
    close(
        table(fit.predict(new).components()).price, means(fit.predict(new)) - means(fit.predict(new.assign(price=0.0)))
    )


DAYS = pd.MultiIndex.from_product(
    [list("abc"), pd.date_range("2024-01-01", "2024-01-20")], names=["shop", "day"]
).to_frame(index=False)
DAYS = DAYS.assign(
    y=10.0 + np.arange(60) % 7 + DAYS.shop.map(ord) - 97, region=np.where(DAYS.shop == "c", "south", "north")
)
STOCK = dhm.Model(
    "y", [dhm.Level(), dhm.Level(by="shop"), dhm.Intercept(by="region")], time="day", series="shop", transform="sqrt"
)


def test_quantiles_calendar_sums_running_sums_and_shares_are_those_of_the_draws():
    forecast = STOCK.fit(DAYS, "map", seed=1).forecast(45)
    frame, draws = forecast.to_frame(quantiles=[0.05, 0.5]), forecast.sample(4000, 1).reshape(-1, 3, 45)
    assert list(frame)[-2:] == ["q0.05", "q0.5"] and frame["q0.05"].equals(frame.lower)
    months = forecast.aggregate("shop", periods="MS")
    found = months.to_frame()
    assert found.day.dt.strftime("%m-%d").tolist() == ["01-01", "02-01", "03-01"] * 3
    assert found[["periods", "complete"]][:3].to_numpy().tolist() == [[11, False], [29, True], [5, False]]
    assert months.aggregate().to_frame().iloc[:, :3].equals(found.drop(columns="shop").iloc[:3, :3])
    regions = np.stack([draws[:, :2].sum(axis=1), draws[:, 2]], axis=1)
    cases = [
        (months, np.add.reduceat(draws, [0, 11, 40], axis=2)),
        (months.aggregate(cumulative=True), np.add.reduceat(draws, [0, 11, 40], axis=2).sum(axis=1).cumsum(axis=1)),
        (forecast.aggregate("shop", cumulative=True), draws.cumsum(axis=2)),
        (forecast.aggregate("shop", cumulative=True).aggregate(), draws.cumsum(axis=2).sum(axis=1)),
        (forecast.shares("region"), regions / draws.sum(axis=1, keepdims=True)),
        (forecast.shares("shop", of="region"), draws / regions[:, [0, 0, 1]]),
    ]
    for ours, expected in cases:
        expected = expected.reshape(4000, -1)
        close(means(ours), expected.mean(axis=0), rtol=0.02)
        close(ours.quantile(0.9), np.quantile(expected, 0.9, axis=0), rtol=0.03)
        assert len(ours.plot().axes) >= 1
    actual = frame.assign(y=frame.shop.map({"a": 1.0, "b": 3.0, "c": 4.0}))
    close(forecast.shares("shop", of="region").score(actual).actual[::45], [0.25, 0.75, 1])
    close(months.score(actual).actual[:3], [11, 29, 5])
    for ask, message in [
        (lambda: forecast.shares("shop").aggregate(), "Shares cannot be added"),
        (lambda: months.aggregate(periods=2), "already sums over periods"),
        (lambda: forecast.aggregate(periods="h"), "no finer than the data"),
        (lambda: FIT.forecast(1, PLAN).aggregate(periods="MS"), "not dates"),
    ]:
        with pytest.raises(dhm.ModelError, match=message):
            ask()
