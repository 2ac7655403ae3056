"""Noise that differs between rows, against the dense normal; and the variance discount, against its recursion."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.families import Gaussian
from dhm.priors import InverseGamma, Normal
from tests.frames import close
from tests.inference.test_target import differences, target_of

SHARED, OWN = dhm.Level(sd=0.3, initial=Normal(0, 2)), dhm.Level(sd=0.2, spread=1, by="s")


def frame(periods=12, series=3, seed=1):
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(periods), range(series)], names=["t", "s"]).to_frame(index=False)
    return rows.assign(se=rng.uniform(0.2, 2, len(rows)), x=rng.normal(5, 2, len(rows)), y=rng.normal(size=len(rows)))


def signal(rows, terms):
    both, same = np.minimum.outer(*[rows.t.to_numpy()] * 2) + 1, np.equal.outer(*[rows.s.to_numpy()] * 2)
    return 4 + 0.09 * both + (1 + 0.04 * both) * same * (len(terms) > 1)


@pytest.mark.parametrize("terms", [[SHARED], [SHARED, OWN]])
@pytest.mark.parametrize(
    "family",
    [
        Gaussian(sd=0, known_sd="se"),
        Gaussian(known_sd="se", by="s"),
        Gaussian(known_sd="se", follows=["x", dhm.fourier(4, 1)]),
    ],
)
def test_each_rows_variance_is_that_of_the_dense_normal(family, terms, tmp_path):
    data, model = frame(), dhm.Model("y", terms, time="t", series="s", family=family)
    past, ahead = data[data.t < 10], (data.t >= 10).to_numpy()
    model.fit(past[past.t < 9], "map").save(tmp_path / "fit.dhm")
    fit = dhm.load(tmp_path / "fit.dhm").update(past[past.t == 9], learn=False)
    found = fit.summary()["mean"]
    sd = np.array([found.get(f"obs.sd[{s}]", found.get("obs.sd", 0.0)) for s in data.s])
    columns = {"x": data.x, "cos1(4)": np.cos(np.pi * (data.t + 1) / 2), "sin1(4)": np.sin(np.pi * (data.t + 1) / 2)}
    sd = sd * np.exp(sum(found.get(f"obs.effect[{n}]", 0) * (x - x[data.t < 9].mean()) for n, x in columns.items()))
    K = signal(data, terms) + np.diag(sd**2 + data.se**2)
    close(fit.loglik, stats.multivariate_normal(np.zeros(30), K[:30, :30]).logpdf(past.y))
    gain = np.linalg.solve(K[:30, :30], K[:30, 30:]).T
    left, forecast = K[30:, 30:] - gain @ K[:30, 30:], fit.predict(data[ahead])
    close(forecast.to_frame()[["mean", "sd"]].to_numpy().T, [gain @ past.y, np.sqrt(left.diagonal())])
    close(forecast.aggregate().to_frame().sd[0], left[:3, :3].sum() ** 0.5)
    close(fit.predict(data[ahead].drop(columns="se")).to_frame().sd ** 2, left.diagonal() - data.se[ahead] ** 2)
    inverse = np.linalg.inv(K[:30, :30])
    if fit.method == "exact":
        close(
            fit.loo().log_score,
            stats.norm(0, inverse.diagonal() ** -0.5).logpdf(inverse @ past.y / inverse.diagonal()),
            1e-6,
        )
    assert len(fit.diagnostics().to_frame()) and len(fit.one_step()) == 30
    target = target_of(model, data)
    if target.space.size:
        x = target.space.start() + 0.3
        close(target.with_gradient(x).gradient, differences(lambda x: target.at(x).log_density, x), 1e-5)


def west_harrison(y, discount, n, d):
    """A local level whose variances are ratios to the drifting one. Each one-step forecast, and then the next."""
    m, C, laws = 0.0, 4.0, []
    for value in [*y, np.nan]:
        Q = (C := C + 0.09) + 1
        laws.append(stats.t(discount * n, m, np.sqrt(Q * d / n)))
        if not np.isnan(value):
            n, d = discount * n + 1, discount * d + (value - m) ** 2 / Q
            m, C = m + C / Q * (value - m), C / Q
    return laws


@pytest.mark.parametrize("series", [1, 3])
def test_the_discount_is_west_and_harrisons(series, tmp_path):
    data = frame(30, series)
    data = data.assign(y=(data.y * (1 + 3 * (data.t > 15) * (data.s == 0))).mask(data.t == 7))
    level = SHARED if series == 1 else dhm.Level(sd=0.3, spread=2, by="s")
    family = Gaussian(discount=0.9) if series == 1 else Gaussian(discount=0.9, by="s", spread=1e-9)
    model = dhm.Model("y", [level], time="t", series="s", family=family, scale=InverseGamma(3, 2))
    fit = model.fit(data[data.t < 20], "map")
    fit.forecast(1).to_frame()
    fit = fit.update(data[data.t >= 20], learn=False)
    fit.save(tmp_path / "fit.dhm")
    laws = {s: west_harrison(own.y, 0.9, 6.0, 4.0) for s, own in data.groupby("s")}
    scores = [laws[s][t].logpdf(y) for t, s, y in data[["t", "s", "y"]].itertuples(index=False)]
    for each in (fit, dhm.load(tmp_path / "fit.dhm")):
        close(each.one_step().log_score.dropna(), pd.Series(scores).dropna(), 1e-6)
        close(each.loglik, np.nansum(scores), 1e-6)
        close(each.forecast(1).quantile(0.95), [own[-1].ppf(0.95) for own in laws.values()], 1e-6)
    for own, draws in zip(laws.values(), fit.forecast(1).sample(4000, seed=1).T, strict=True):
        assert stats.kstest(draws, own[-1].cdf).pvalue > 1e-3
    assert (
        len(fit.diagnostics().to_frame())
        and fit.monitor().columns.size
        and len(fit.forecast(2).aggregate().to_frame()) == 2
    )


def test_a_discount_of_one_is_the_conjugate_scale():
    data, fits = frame(), []
    for family in (Gaussian(), Gaussian(discount=1)):
        fits.append(
            dhm.Model("y", [SHARED, OWN], time="t", series="s", family=family, scale=InverseGamma(3, 2)).fit(data)
        )
    for ask in (lambda fit: fit.forecast(2).to_frame(), lambda fit: fit.states("level[s]"), lambda fit: fit.one_step()):
        close(*(ask(fit)[["mean", "sd", "upper"]].to_numpy() for fit in fits))
    close(*(fit.loglik for fit in fits))


def test_a_learned_panel_follows_each_series_own_change():
    data = frame(120, 4)
    data["y"] *= 1 + 4 * (data.t > 60) * (data.s == 0)
    model = dhm.Model(
        "y", [dhm.Level(), dhm.Intercept(by="s")], time="t", series="s", family=Gaussian(by="s", discount=0.95)
    )
    fit = model.fit(data[data.t < 119], seed=1).update(data[data.t == 119])
    # Twenty values' worth leaves an error of about 16% in each sd.
    assert (abs(np.log(fit.forecast(1).to_frame().sd / [5, 1, 1, 1])) < 0.45).all()


def test_what_cannot_work_is_named(tmp_path):
    data = frame()
    with pytest.raises(dhm.DataError, match=r"row 4.*cannot be negative"):
        dhm.Model("y", [SHARED], time="t", family=Gaussian(known_sd="se")).fit(
            data.assign(se=data.se.mask(data.index == 4, -1))
        )
    with pytest.raises(dhm.ModelError, match="known_sd=.* scale="):
        dhm.Model("y", [SHARED], time="t", family=Gaussian(known_sd="se"), scale=InverseGamma(3, 2))
    with pytest.raises(dhm.ModelError, match="discount=.* several responses"):
        dhm.Model(["y", "x"], [dhm.Level()], time="t", family=Gaussian(discount=0.9))
    fit = dhm.Model("y", [SHARED], time="t", family=Gaussian(sd=1, discount=0.9)).fit(data)
    with pytest.raises(dhm.ModelError, match="discount"):
        fit.loo()
    with pytest.raises(dhm.ModelError, match="no slim form"):
        fit.save(tmp_path / "fit.dhm", slim=True)
