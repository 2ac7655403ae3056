import numpy as np
import pandas as pd
import pytest
from scipy import signal

import dhm
from dhm.families import Gaussian
from dhm.priors import HalfNormal, InverseGamma

T = 300
LEVEL = dhm.Model("y", [dhm.Level()], time="t")
CONFOUNDED = dhm.Model("y", [dhm.Level(sd=0.3), dhm.Noise()], time="t")


def series(seed=0, noise=None, times=None):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 0.3, T).cumsum() + (rng.normal(size=T) if noise is None else noise(rng))
    return pd.DataFrame({"t": range(T) if times is None else times, "y": y})


def known(level=0.3, noise=1.0, **options):
    return dhm.Model("y", [dhm.Level(sd=level)], time="t", family=Gaussian(sd=noise), **options)


def failures(fit):
    table = fit.diagnostics().to_frame()
    return table[~table.ok]


@pytest.mark.parametrize("method", ["map", "laplace", "gibbs"])
def test_a_correct_model_passes(method):
    report = LEVEL.fit(series(), method=method, seed=1).diagnostics()
    assert report.ok, report
    assert report.verdict == "No problem found."
    assert ("R-hat" in report.to_frame().index) == (method != "map")


def test_false_alarms_are_rare():
    assert sum(not known().fit(series(seed)).diagnostics().ok for seed in range(100)) <= 5


def test_a_correct_model_passes_under_a_transform_and_a_scale():
    data = series().assign(y=lambda rows: np.exp(0.2 * rows.y))
    assert failures(known(transform="log", scale=InverseGamma(1, 0.01)).fit(data)).empty


def test_shared_shocks_do_not_alarm_a_panel():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(60), range(100)], names=["t", "store"]).to_frame(False)
    rows["y"] = rng.normal(0, 1, 60).cumsum().repeat(100) + rng.normal(size=6000)
    model = dhm.Model("y", [dhm.Level(sd=1.0)], time="t", series="store", family=Gaussian(sd=1.0))
    assert failures(model.fit(rows)).empty


def test_updated_and_frozen_fits_pass():
    data = series()
    fit = LEVEL.fit(data[:280], seed=1)
    assert failures(fit.update(data[280:])).empty
    assert "frozen" in repr(fit.update(data[280:], learn=False).diagnostics())


@pytest.mark.parametrize(("coef", "advice"), [(0.8, "AR"), (-0.6, "move less")])
def test_autocorrelation_is_named(coef, advice):
    found = failures(known().fit(series(noise=lambda rng: signal.lfilter([1], [1, -coef], rng.normal(size=T)))))
    assert advice in found.advice["autocorrelation[1]"]
    assert not found.advice.str.contains("Seasonal").any()


@pytest.mark.parametrize(("period", "times"), [(12, pd.period_range("1990", periods=T, freq="M")), (7, None)])
def test_a_missing_season_is_named(period, times):
    data = series(noise=lambda rng: rng.normal(size=T) + np.resize(rng.normal(0, 2, period), T), times=times)
    assert f"Seasonal({period})" in failures(LEVEL.fit(data, method="map")).advice[f"autocorrelation[{period}]"]
    mended = dhm.Model("y", [dhm.Level(), dhm.Seasonal(period, sd=0)], time="t")
    assert failures(mended.fit(data, method="map")).empty


def test_heavy_tails_are_named():
    assert "normality" in failures(LEVEL.fit(series(noise=lambda rng: rng.standard_t(2.5, T)), method="map")).index


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_bad_calibration_is_named(factor):
    fit = known(0.3 * factor, factor).fit(series())
    table = fit.one_step()[2:]
    assert failures(fit).value["calibration"] == pytest.approx(table.actual.between(table.lower, table.upper).mean())


@pytest.mark.parametrize("method", ["map", "auto"])
def test_a_parameter_left_to_its_prior_is_named(method):
    model = dhm.Model("y", [dhm.Level(), dhm.AR(coef=0.5, sd=HalfNormal(0.01), name="faint")], time="t")
    finding = failures(model.fit(series(), method=method, seed=1)).finding["identification"]
    assert "about faint.sd, so" in finding


def test_confounded_variances_are_named_at_the_mode():
    assert "noise.sd and obs.sd" in failures(CONFOUNDED.fit(series(), method="map")).finding["confounding"]


def test_poor_draws_are_named_with_a_next_step(monkeypatch):
    monkeypatch.setattr("dhm.inference.laplace.MOST_ROUNDS", 2)  # too few to adapt to the ridge
    with pytest.warns(Warning, match="mcmc"):
        fit = CONFOUNDED.fit(series(), method="laplace", seed=1)
    assert 'method="mcmc"' in failures(fit).advice["ESS"]


def test_confounded_variances_are_named_from_the_draws():
    assert "noise.sd and obs.sd" in failures(CONFOUNDED.fit(series(), seed=1)).finding["confounding"]


def test_short_data_are_not_judged():
    assert "too few" in repr(known().fit(series()[:10]).diagnostics())


def test_the_report_gives_a_next_step():
    report = known(0.1, 0.3).fit(series()).diagnostics()
    assert repr(report).startswith("Needs attention: calibration")
    assert "Next: " in report._repr_html_()
