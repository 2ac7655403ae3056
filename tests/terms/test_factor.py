"""Factors, against the dense normal and statsmodels' DynamicFactor."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.families import Gaussian, Poisson
from dhm.inference import factors
from tests.frames import close
from tests.inference.test_target import differences


def panel(series, periods, coefs=(0.8,), seed=1):
    """With each series' loadings, and the part that the factors explain."""
    rng = np.random.default_rng(seed)
    f, loadings = rng.normal(size=(periods, len(coefs))), rng.normal(size=(series, len(coefs)))
    for t in range(1, periods):
        f[t] += np.multiply(coefs, f[t - 1])
    data = pd.MultiIndex.from_product([range(periods), range(series)], names=["t", "s"]).to_frame(index=False)
    common = (f @ loadings.T).ravel()
    return data.assign(common=common, y=common + rng.normal(0, 0.7, len(data))), loadings


def model_of(*terms, **options):
    return dhm.Model("y", terms, time="t", series="s", **options)


def test_the_slopes_in_the_loadings_equal_differences(monkeypatch):
    seen = []
    search = factors.find_mode
    monkeypatch.setattr(
        factors,
        "find_mode",
        lambda target, x, *more, **named: seen.append((target, x)) or search(target, x, *more, **named),
    )
    monkeypatch.setattr("dhm.statespace.system.observations.window_length", lambda *given: min(given[-1], 4))
    data = panel(5, 10, (0.8, 0.3))[0].drop([3, 17])
    model_of(dhm.Level(), dhm.Factor(2), dhm.AR(by="s"), family=Gaussian(by="s")).fit(data, "map")
    target, x = seen[0]
    close(target.with_gradient(x).gradient, differences(lambda x: target.with_gradient(x).log_density, x), 1e-5)


def test_given_its_loadings_it_is_the_dense_normal():
    data = panel(6, 15, (0.8, 0.3))[0]
    fit = model_of(dhm.Factor(2)).fit(data[data.t < 14], "map")
    found, table = fit.summary()["mean"], fit.states("factor.loadings")
    loadings, coefs = table["mean"].to_numpy().reshape(6, 2)[data.s], found.filter(like="coef")
    lag = abs(np.subtract.outer(*[data.t.to_numpy()] * 2))
    K = sum(np.outer(own, own) * coef**lag / (1 - coef**2) for own, coef in zip(loadings.T, coefs, strict=True))
    K += found["obs.sd"] ** 2 * np.eye(len(K))
    close(fit.loglik, stats.multivariate_normal(np.zeros(84), K[:84, :84]).logpdf(data.y[:84]))
    gain, forecast = np.linalg.solve(K[:84, :84], K[:84, 84:]).T, fit.forecast(1).to_frame()
    close(forecast["mean"], gain @ data.y[:84])
    assert (forecast.sd**2 > (K[84:, 84:] - gain @ K[:84, 84:]).diagonal()).all()


@pytest.mark.filterwarnings("ignore")
def test_it_agrees_with_statsmodels():
    from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

    data = panel(6, 200)[0]
    peer = DynamicFactor(data.y.to_numpy().reshape(200, 6), 1, 1, error_cov_type="scalar").fit(disp=False, maxiter=300)
    fit = model_of(dhm.Factor(1)).fit(data, "map")
    ours, theirs = fit.states("factor.loadings"), peer.params[:6] * np.sign(peer.params[:6].sum())
    assert (abs(ours["mean"] - theirs) < 0.5 * ours.sd).all()
    # Priors and shrinkage keep it a little below the maximum.
    assert -0.5 < fit.loglik - peer.llf < 1e-3
    forecast = fit.forecast(1).to_frame()
    assert (abs(forecast["mean"] - peer.forecast(1)[0]) < 0.02 * forecast.sd).all()


def test_the_order_of_the_series_does_not_matter():
    data = panel(12, 40, (0.8, 0.3))[0]
    model = model_of(dhm.Intercept(by="s"), dhm.Factor(2))
    ours, theirs = (
        model.fit(own, "map").predict(own[own.t == 39].sort_index().assign(t=40)).to_frame()
        for own in (data, data.assign(s=-data.s).sample(frac=1, random_state=1))
    )
    close(ours[["mean", "sd"]].to_numpy(), theirs[["mean", "sd"]].to_numpy(), 1e-4)


@pytest.mark.parametrize("method", ["map", "auto"])
def test_a_new_series_learns_its_loadings(method, tmp_path):
    data, loadings = panel(15, 72)
    new = int(np.argmax(abs(loadings)))
    fit = model_of(dhm.Intercept(), dhm.Factor(1), dhm.Intercept(by="s")).fit(
        data[(data.t < 60) & (data.s != new)], method, seed=1
    )
    rows = data[data.t == 60]
    # As an unknown series, it is as far from the others as they are from each other.
    apart = data[(data.t < 60) & (data.s != new)].groupby("t").y.var().mean() ** 0.5
    assert fit.predict(rows).to_frame().sd[new] == pytest.approx(apart, rel=(2 * 14) ** -0.5)
    for times in ([60], range(61, 72)):
        fit.update(data[data.t.isin(times)]).save(tmp_path / "fit.dhm")
        fit = dhm.load(tmp_path / "fit.dhm")
    table = fit.states("factor.loadings").set_index("s").sort_index()
    scale = table["mean"] @ loadings[:, 0] / (loadings**2).sum()
    assert abs(table["mean"][new] - scale * loadings[new, 0]) < 3 * table.sd[new] < 0.75
    forecast = fit.forecast(2)
    close(forecast.components().groupby("t").contribution.sum(), forecast.aggregate().to_frame()["mean"])
    assert len(fit.diagnostics().to_frame()) and len(fit.loo()) and fit.monitor().columns.size
    fit.retire(pd.DataFrame({"s": [0]})).save(tmp_path / "slim.dhm", slim=True)
    close(
        dhm.load(tmp_path / "slim.dhm").forecast(2).to_frame()["mean"], forecast.to_frame().query("s > 0")["mean"], 0.02
    )


@pytest.mark.calibration
@pytest.mark.parametrize("dynamics", [dhm.AR(), dhm.Level()])
def test_intervals_cover_for_old_series_and_new(dynamics):
    covered = []
    for seed in range(60):
        data = panel(21, 42, (0.8, 0.4) if isinstance(dynamics, dhm.AR) else (1.0, 1.0), seed)[0]
        fit = model_of(dhm.Factor(2, dynamics=dynamics)).fit(data[(data.t < 40) & (data.s < 20)], "map")
        covered.append(fit.predict(data[data.t == 41]).score(data).covered.to_numpy(float))
    old, new = np.mean(covered, axis=0)[:20].mean(), np.mean(covered, axis=0)[20]
    assert abs(old - 0.9) < 3 * np.mean(covered, axis=1).std() / 60**0.5
    assert abs(new - 0.9) < 3 * 0.3 / 60**0.5


def test_what_cannot_work_is_named():
    data = panel(3, 8)[0]
    for message, make in {
        "the family Poisson": lambda: model_of(dhm.Factor(1), family=Poisson()),
        "needs groups": lambda: dhm.Model("y", [dhm.Factor(1)], time="t"),
        "takes no sd": lambda: dhm.Factor(1, sd=1),
        "Give a plain": lambda: dhm.Factor(1, dynamics=dhm.AR(by="s")),
        "only 3 groups": lambda: model_of(dhm.Factor(3)).fit(data),
        "loadings of factor are learned": lambda: model_of(dhm.Factor(1)).fit(data, "exact"),
    }.items():
        with pytest.raises(dhm.ModelError, match=message):
            make()
    with pytest.warns(dhm.InferenceWarning, match="hold the loadings"):
        model_of(dhm.Factor(1, dynamics=dhm.Noise()), family=Gaussian(sd=1)).fit(data, "mcmc")
