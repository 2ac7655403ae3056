"""`dhm.lag`, against explicit columns, closed forms and plain simulation."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.families import Gaussian
from dhm.priors import Normal
from tests.fields import BOTH, Fields, close, model_of, reported_matrix, stations
from tests.frames import TERMS, Law

KEYS, FIELD = ["store", "product"], dhm.Matern("lon", "lat", range=2.5)
LAGS = {"y1": dhm.lag("y"), "y2": dhm.lag("y", 2), "x1": dhm.lag("x"), "v1": dhm.lag("v")}


def explicit(data):
    """With a column for each lag."""
    for name, lag in LAGS.items():
        earlier = data[["t", *KEYS]].assign(t=data.t + lag.periods, **{name: data[lag.column]})
        data = data.merge(earlier, how="left", on=["t", *KEYS])
    return data


def terms_on(y1, y2, x1, v1, by):
    return [
        dhm.Regression(y1, v1, dynamic=True, sd=0.05, by=by, spread=0.2),
        dhm.Regression(y2, x1, initial=Normal(0.1, 0.2), name="shared"),
        dhm.Regression(y1, times=x1, initial=Normal(0, 0.1), name="product"),
        TERMS["level"](None),
    ]


def pair(response="y", by="store", **options):
    return (model_of(terms_on(*columns, by), response, **options) for columns in (LAGS.values(), LAGS))


def history(times, missing=0.1, keep=0.9):
    """Its last three periods are complete."""
    data, last = stations(0, times[:-3], "ab", keep, missing), stations(0, times[-3:], "ab", 1, 0)
    return pd.concat([data, last], ignore_index=True)


def usable(data, response):
    data = explicit(data)
    known = data[list(LAGS)].notna().all(axis=1)
    return data.assign(**{name: data[name].where(known) for name in response}).fillna(dict.fromkeys(LAGS, 0.0))


@pytest.mark.quick(every=3)
@pytest.mark.parametrize("by", ["store", FIELD], ids=["grouped", "dense"])
@pytest.mark.parametrize("response", [["y"], BOTH], ids=str)
def test_lags_are_explicit_columns_and_a_row_that_lacks_one_stays_out(response, by):
    (lagged, plain), data = pair(BOTH if len(response) > 1 else "y", by), history([0, 1, 2, 3, 4, 6, 7, 8, 9, 10])
    data["v"] = data.v if len(response) > 1 else data.v.fillna(1.0)
    ahead = stations(0, [11], "ab", 1)
    rows = explicit(pd.concat([data, ahead])).query("t >= 10")
    oracle, stepped = Fields(plain, usable(data, response)), lagged.fit(data[data.t < 4])
    for t in (4, 6, 7, 8, 9, 10):
        stepped = stepped.update(data[data.t == t])
    late = lagged.fit(data[data.t != 8]).update(data[data.t == 8], late="add")
    for fit in (lagged.fit(data), stepped, late):
        oracle.check_predictions(fit, rows)
    table, lacking = lagged.fit(data).one_step(), explicit(data)[list(LAGS)].isna().any(axis=1).to_numpy()
    assert (table["mean"].isna() == lacking.repeat(len(response))).all()
    known = ~lacking.repeat(len(response))
    close(table["mean"][known], plain.fit(usable(data, response)).one_step()["mean"][known])


def test_an_ignored_value_is_no_longer_a_lag():
    (lagged, _), data = pair(), history(range(8), 0)
    holed = data.assign(y=data.y.mask(data.t == 3))
    close(lagged.fit(data).ignore(data[data.t == 3]).loglik, lagged.fit(holed).loglik)


def test_a_lag_takes_the_models_transform_unless_it_has_its_own():
    data = history(range(8), 0).assign(y=lambda d: np.exp(d.y))
    for lag, through in ((dhm.lag("y"), np.log), (dhm.lag("y", transform="sqrt"), np.sqrt)):
        lagged, plain = (model_of([dhm.Regression(c, initial=Normal(0, 1))], transform="log") for c in (lag, "y1"))
        columns = explicit(data).dropna(subset="y1").assign(y1=lambda d, through=through: through(d.y1))
        close(lagged.fit(data).loglik, plain.fit(columns).loglik)


def known_ar(**options):
    terms = [dhm.Regression(dhm.lag("y"), dhm.lag("y", 2), intercept=True, initial=Normal([1.0, 0.6, -0.3], 0.0))]
    return dhm.Model("y", terms, time="t", **{"family": Gaussian(sd=0.7)} | options)


def ar_law(last, before, h):
    """Of the next h values, from (I - lags) y = constant + noise."""
    inverse = np.linalg.inv(np.eye(h) - 0.6 * np.eye(h, k=-1) + 0.3 * np.eye(h, k=-2))
    start = np.append([0.6 * last - 0.3 * before, -0.3 * last], np.zeros(h - 2))
    return Law(inverse @ (1 + start), 0.49 * inverse @ inverse.T, None)


@pytest.mark.parametrize("gap", [0, 2])
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_known_autoregression_has_its_closed_form(gap, transform):
    y, (to, back) = np.array([0.5, 1.0, 3.0, -1.0, *[np.nan] * gap]), (np.exp, np.log) if transform else (np.array,) * 2
    fit = known_ar(transform=transform).fit(pd.DataFrame({"t": range(y.size), "y": to(y)}))
    law, forecast = ar_law(-1.0, 3.0, 4 + gap).summed(np.eye(4 + gap)[gap:]), fit.forecast(4)
    law.check_draws(back(forecast.sample(4000, seed=1)))
    errors = (back(forecast.quantile(0.5)) - law.mean) / law.marginals.std()
    assert (np.abs(errors) < 5 * 1.26 / 4000**0.5).all()
    assert gap or abs(errors[0]) < 1e-7
    law.summed(np.eye(4)[[3, 1]]).check_draws(
        back(fit.predict(pd.DataFrame({"t": y.size + np.array([3, 1])})).sample(4000, seed=1))
    )


@pytest.mark.parametrize("family", [Gaussian(sd=0.7), Gaussian(sd=0.7, by=FIELD)], ids=["plain", "correlated"])
def test_without_noise_only_the_last_step_loses_its_own(family):
    data = pd.DataFrame({"t": range(4), "y": [0.5, 1.0, 3.0, -1.0], "lon": 0.0, "lat": 0.0})
    fit, law = known_ar(family=family).fit(data), ar_law(-1.0, 3.0, 3)
    step = np.array([[0, 0, 0], [0.6, 0, 0], [-0.3, 0.6, 0]])
    draws = fit.predict(data[:3].assign(t=[4, 5, 6]), noise=False).sample(4000, seed=1)
    law._replace(cov=step @ law.cov @ step.T).check_draws(draws)


@pytest.mark.parametrize(("response", "by"), [("y", FIELD), (BOTH, "store")], ids=["dense", "grouped"])
def test_later_steps_equal_a_plain_simulation(response, by):
    """Chained one-step laws, each given the values simulated before it, have the joint law of the forecast."""

    def terms(y1, v1):
        lags = (y1,) if response == "y" else (y1, v1)
        return [dhm.Regression(*lags, dynamic=True, sd=0.1, by=by, spread=0.3), TERMS["level"](None)]

    data, names = history(range(7), 0, 1).query("product == 'p'"), list(np.atleast_1d(response))
    plain = model_of(terms("y1", "v1"), response)
    columns, ahead = (
        usable(data, names),
        stations(0, [7, 8], "ab", 1).query("product == 'p'").sort_values(["t", "store"]),
    )
    columns[names] = explicit(data)[names].where(columns.t > 0)
    columns[["y1", "v1"]] = explicit(data)[["y1", "v1"]].fillna(0.0)
    first = explicit(pd.concat([data, ahead[:2]]))[-2:]
    oracle, rng, q = Fields(plain, columns), np.random.default_rng(0), len(names)
    law, means = oracle.given(first), []
    for _ in range(20):
        y = law.mean + np.linalg.cholesky(law.covariance) @ rng.standard_normal(2 * q)
        for values in (y, 2 * law.mean - y):
            drawn = first.assign(**dict(zip(names, values.reshape(2, q).T, strict=True)))
            means.append(
                Fields(plain, columns, drawn).given(ahead[2:].assign(y1=drawn.y.to_numpy(), v1=drawn.v.to_numpy()))
            )
    draws = model_of(terms(LAGS["y1"], LAGS["v1"]), response).fit(data).predict(ahead).sample(20000, seed=1)
    law.check_draws(draws[:, : 2 * q])
    for power in (1, 2):
        each = (
            np.array([m.mean**power + (power - 1) * m.covariance.diagonal() for m in means])
            .reshape(20, 2, -1)
            .mean(axis=1)
        )
        found = draws[:, 2 * q :] ** power
        assert (
            abs(found.mean(axis=0) - each.mean(axis=0)) < 5 * np.sqrt(found.var(axis=0) / 20000 + each.var(axis=0) / 20)
        ).all()


def test_a_lag_missing_from_the_last_row_is_imputed_from_the_response_beside_it():
    A = np.array([[0.5, 0.4], [-0.3, 0.8]])
    model = model_of([dhm.Regression(LAGS["y1"], LAGS["v1"], initial=Normal(A.ravel(), 0.0))], BOTH, None)
    y = np.random.default_rng(0).normal(size=(8, 2))
    y[[3, 7], 1] = np.nan
    fit = model.fit(pd.DataFrame(y, columns=BOTH).assign(t=range(8)), "map")
    S, mean = 0.49 * reported_matrix(fit, "scale", BOTH).to_numpy(), A @ y[6]
    mean, left = mean + S[0] / S[0, 0] * (y[7, 0] - mean[0]), S - np.outer(S[0], S[0]) / S[0, 0]
    Law(A @ mean, A @ left @ A.T + S, None).check_draws(fit.forecast(1).sample(4000, seed=1))


def test_a_simulation_feeds_its_own_values_back_from_zero():
    rows = pd.MultiIndex.from_product([range(3000), range(4)], names=["unit", "t"]).to_frame(index=False)
    ar_law(0.0, 0.0, 4).check_draws(known_ar(series="unit").simulate(rows, seed=1).y.to_numpy().reshape(-1, 4))


def test_a_forecast_takes_a_covariates_lag_from_the_past_and_then_from_future():
    model = dhm.Model("y", [dhm.Regression(dhm.lag("x", 2), initial=Normal(2, 0))], time="t", family=Gaussian(sd=1.0))
    fit = model.fit(pd.DataFrame({"t": range(4), "x": [1.0, 2, 3, 4], "y": 0.0}))
    close(fit.forecast(3, pd.DataFrame({"t": [4, 5, 6], "x": [5.0, 6, 7]})).to_frame()["mean"], [6, 8, 10])


@pytest.mark.parametrize("fault", ["missing response", "missing row", "young series", "young after a gap"])
@pytest.mark.parametrize("x", ["x", dhm.lag("x"), "lon"], ids=str)
def test_a_backtest_scores_what_its_lags_allow(fault, x):
    data = stations(0, range(10), "ab", 1, 0).query("product == 'p'")
    b = data.store == "b"
    data = {
        "missing response": data.assign(y=data.y.mask(b & (data.t == 7))),
        "missing row": data[~(b & (data.t == 7))],
        "young series": data[~b | (data.t >= 6)],
        "young after a gap": data[~b | (data.t >= 6) | (data.t == 2)],
    }[fault]
    model = model_of([dhm.Regression(LAGS["y1"], LAGS["y2"], x, initial=Normal(0, 0.3))])
    table = dhm.backtest(model, data, horizon=3, origins=[6], levels=[None], seed=1)
    assert list(table.query("store == 'a'").horizon) == [1, 2, 3]
    assert np.isfinite(table.crps).all()
    if fault == "missing response" or (fault == "missing row" and x == "lon"):
        assert list(table.query("store == 'b'").horizon) == [2, 3]
