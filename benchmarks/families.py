"""Counts, amounts and extremes."""

import os
import warnings

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import optimize, stats

import dhm
from benchmarks import harness
from benchmarks.harness import duration, fitted, needs_reference, recovered, scored, some_sites, timed
from dhm.families import GPD, Gamma, NegativeBinomial, Poisson
from dhm.priors import HalfNormal, Normal


def rainfall(options):
    """The chapter's Gamma model. It gives 15 stations but no length, so this has 40 years."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"site": range(15), "x": 15 * rng.random(15), "z": 15 * rng.random(15)})
    truth = {"level.sd": 0.08**0.5, "field.sd": 0.8**0.5, "field.range": 25.0, "obs.shape": 31.0}

    def model(level=None, sd=None, reach=None, shape=None):
        field = dhm.Matern("x", "z", smoothness=0.5, range=reach)
        terms = [dhm.Level(sd=level, initial=level and Normal(6, 0)), dhm.Noise(by=field, sd=sd, name="field")]
        return dhm.Model("rain", terms, time="year", series="site", family=Gamma(shape=shape))

    data = model(*truth.values()).simulate(sites.merge(pd.DataFrame({"year": range(40)}), how="cross"), seed=1)
    fit, how = fitted(model(), data)
    yield "Gamma rainfall, simulated at 15 stations × 40 years", f"{how}; {recovered(fit, truth)}"
    more = [model().fit(model(*truth.values()).simulate(data, seed=seed), "gibbs", seed=1) for seed in range(2, 7)]
    tables = (each.summary().loc[list(truth)].assign(truth=truth.values()) for each in more)
    inside = sum(table.truth.between(table.lower, table.upper).sum() for table in tables)
    yield "five more such data sets", f"{inside} of 20 in their 90% intervals"
    data = dhm.datasets.load("colorado_yearly")
    terms = [dhm.Level(), dhm.Noise(by=dhm.Matern("lon", "lat", smoothness=0.5, sphere=True))]
    out = some_sites(data)
    fit, how = fitted(dhm.Model("ppt", terms, time="year", series="site", family=Gamma()), data[~out], "map")
    yield "the same on Colorado, at left-out stations", f"{how}; {scored(fit.predict(data[out]).score(data))}"


def _count_scores(law, y):
    """The mean log score and CRPS of a frozen SciPy law."""
    return law.logpmf(y).mean(), sum(((law.cdf(k) - (y <= k)) ** 2).sum() for k in range(600)) / y.size


def _regression(data, train):
    """The peer: harmonics, district effects and last week's log count, with its dispersion by maximum likelihood."""
    import statsmodels.api as sm

    waves = [wave(2 * np.pi * j * data.t / 52) for j in (1, 2) for wave in (np.cos, np.sin)]
    last = np.log1p(data.groupby("site").cases.shift())
    X, y, used = (
        np.column_stack([pd.get_dummies(data.site, dtype=float), *waves, last]),
        data.cases.to_numpy(),
        train & last.notna(),
    )
    shape, coefficients = 1.0, None
    for _ in range(3):
        peer = sm.GLM(y[used], X[used], sm.families.NegativeBinomial(alpha=1 / shape)).fit(coefficients, tol=1e-2)
        coefficients, mean = peer.params, peer.fittedvalues
        shape = optimize.minimize_scalar(
            lambda r, mean=mean: -stats.nbinom.logpmf(y[used], r, r / (r + mean)).sum(), bounds=(0.05, 50)
        ).x
    return _count_scores(stats.nbinom(shape, shape / (shape + np.exp(X[~train] @ coefficients))), y[~train])


@needs_reference
def influenza(options):
    """Fit to 2006, then forecast and update week by week."""
    data = harness.reference(options, "flu_bybw_weekly_2001_2008.csv", "flu_bybw_sites.csv")
    data = data.assign(t=52 * (data.year - 2001) + data.week).sort_values(["site", "t"])
    terms = [
        dhm.Regression(dhm.fourier(52, 2), intercept=True),
        dhm.AR(),
        dhm.Intercept(by="site"),
        dhm.AR(by="site"),
    ]
    model = dhm.Model("cases", terms, time="t", series="site", family=NegativeBinomial(exposure="pop_fraction"))
    train, scores = data.year <= 2006, []
    yield "influenza to 2006, by default", fitted(model, data[train])[1]
    fit, how = fitted(model, data[train], "map")

    def weekly(fit):
        for _, week in data[~train].groupby("t"):
            scores.append(fit.predict(week).score(week))
            fit = fit.update(week)

    seconds, scores = timed(lambda: weekly(fit))[0], pd.concat(scores)
    yield "influenza: the fit, then 104 weeks of scoring and updating", f"{how}; then {duration(seconds)}"
    yield "one-step log score and CRPS, dhm", f"{scores.log_score.mean():.4f}, {scores.crps.mean():.4f}"
    yield "the same, statsmodels' regression", "{:.4f}, {:.4f}".format(*_regression(data, train))


def _extreme_scores(y, quantile, crps):
    losses = [np.mean(((y < quantile(q)) - q) * (quantile(q) - y)) for q in (0.95, 0.99)]
    return "CRPS {:.3f}, quantile scores {:.3f} and {:.3f}".format(np.mean(crps), *losses)


@needs_reference
def maxima(options):
    """Every fourth year is left out, and so is a tenth of the stations."""
    data = harness.reference(options, "swiss_rain_maxima_1962_2008.csv", "swiss_rain_maxima_sites.csv")
    model = dhm.models.extremes("rain", time="year", coords=["lon", "lat"], series="site", covariates="elevation")
    (default, how), (exact, exactly) = fitted(model, data), fitted(model, data, "mcmc")
    yield "Swiss maxima, 79 stations × 47 years", how
    ours, theirs = (pd.concat([fit.summary(), fit.return_level(100)])[["mean", "sd"]] for fit in (default, exact))
    apart, table = (ours["mean"] - theirs["mean"]).abs() / theirs.sd, exact.summary()
    yield (
        "the same by exact chains",
        f"{exactly}; parameters differ by up to {apart[: len(table)].max():.2f} sds, and 100-year "
        f"levels by {apart[len(table) :].max():.2f}",
    )
    yield (
        "108 of them, at 12 stations",
        fitted(model, data[data.site.isin(data.site.unique()[::7]) & (data.year >= 2000)])[1],
    )
    years, stations = data.year % 4 == 0, some_sites(data, 0.1)
    train, levels = data[~years & ~stations], (np.arange(2000) + 0.5)[:, None] / 2000
    fit = fitted(model, train)[0]
    for name, rows in (("years", data[years & ~stations]), ("stations", data[stations & ~years])):
        forecast = fit.predict(rows)
        scores, y = forecast.score(rows), rows.rain.to_numpy()
        yield (
            f"left-out {name}, dhm",
            f"{_extreme_scores(y, forecast.quantile, scores.crps)}, cover {scores.covered.mean():.1%}",
        )
        if name == "years":
            own = {
                site: stats.genextreme.fit(x, -0.1, loc=x.median(), scale=x.std())
                for site, x in train.groupby("site").rain
            }
            law = stats.genextreme(*np.transpose([own[site] for site in rows.site]))
            crps = 2 * np.mean(((y < law.ppf(levels)) - levels) * (law.ppf(levels) - y), axis=0)
            yield "left-out years, each station's own GEV", _extreme_scores(y, law.ppf, crps)


@needs_reference
def exceedances(options):
    daily = harness.reference(options, "colorado_daily_rain_1990_2019.csv.gz", "colorado_daily_rain_sites.csv")
    data = dhm.extremes.exceedances(daily, "prcp", time="date", series="site", quantile=0.98)
    model = dhm.models.extremes("prcp", time="year", coords=["lon", "lat"], family=GPD(threshold="threshold"))
    fit, how = fitted(model, data, "map")
    levels = fit.return_level(100)["median"]
    yield (
        f"GPD on {data.prcp.count():,} Colorado peaks",
        f"{how}; 100-year levels of {levels.min():.0f} to {levels.max():.0f} mm",
    )


def few(options):
    rng, (t, shop) = np.random.default_rng(0), np.indices((20, 5)).reshape(2, -1)
    mean = np.exp(rng.normal(1, 0.6, 5)[shop] + rng.normal(0, 0.1, 20).cumsum()[t])
    data = pd.DataFrame({"t": t, "shop": shop, "y": rng.negative_binomial(3, 3 / (3 + mean))})
    for family in (Poisson(), NegativeBinomial()):
        yield (
            f"`panel` on 100 counts, {family!r}",
            fitted(dhm.models.panel("y", time="t", series="shop", family=family), data)[1],
        )


NAMES = ["level.sd", "level[group].sd", "level[group].spread"]


def _nuts(y, centred, draws):
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as law
    from numpyro.infer import MCMC, NUTS, init_to_median

    def walk(name, sd, start, shape):
        steps = jnp.full((shape[0], 1), sd).at[0].set(jnp.hypot(sd, start))
        if not centred:
            return jnp.cumsum(steps * numpyro.sample(name, law.Normal().expand(shape)), axis=0)
        path = numpyro.sample(name, law.Normal().expand(shape).mask(False))
        numpyro.factor(f"{name} steps", law.Normal(0, steps).log_prob(jnp.diff(path, axis=0, prepend=0.0)).sum())
        return path

    def model():
        shared, own, spread = (numpyro.sample(name, law.HalfNormal(0.5)) for name in NAMES)
        numpyro.sample(
            "y",
            law.Poisson(jnp.exp(1 + walk("shared", shared, 1.0, (len(y), 1)) + walk("own", own, spread, y.shape))),
            obs=y,
        )

    chain, compiling = (
        MCMC(NUTS(model, init_strategy=init_to_median), num_warmup=draws, num_samples=draws, progress_bar=False),
        [],
    )
    chain.warmup(jax.random.key(0))
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith("backend_compile_duration"))
    )
    seconds, found = timed(
        lambda: chain.run(jax.random.key(1)) or np.array([chain.get_samples()[name] for name in NAMES], float)
    )
    ess = np.array([float(array_stats.ess(row[None], chain_axis=0, draw_axis=1)) for row in found])
    return seconds - sum(compiling), found.mean(axis=1), found.std(axis=1), ess


def counts(options):
    """Effective draws a second of the worst sd, on one thread. NumPyro's time leaves out compiling and warming up."""
    size, os.environ["DHM_THREADS"] = 10 if options.quick else 100, "1"

    def model(shared, own, spread):
        terms = [dhm.Level(sd=shared, initial=Normal(1, 1)), dhm.Level(by="group", sd=own, spread=spread)]
        return dhm.Model("y", terms, time="t", series="group", family=Poisson())

    rows = pd.MultiIndex.from_product([range(size)] * 2, names=["t", "group"]).to_frame(index=False)
    data, learned, results = model(0.1, 0.05, 0.5).simulate(rows, seed=1), model(*[HalfNormal(0.5)] * 3), {}
    with warnings.catch_warnings(action="ignore", category=dhm.InferenceWarning):
        learned.fit(data[data.group < 8], "gibbs", seed=0, draws=4, progress=False)  # only to load the kernels
    for method in ("gibbs", "laplace"):
        seconds, fit = timed(lambda method=method: learned.fit(data, method, seed=1, progress=False))
        results[f"dhm `{method}`"] = (seconds, *fit.summary().loc[NAMES, ["mean", "sd", "ess"]].to_numpy().T)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    peers = {
        f"NumPyro {'non-' * (not c)}centred": _nuts(data.y.to_numpy().reshape(size, size), c, 300)
        for c in (True, False)
    }
    rate, (_, centre, sd, count) = (
        max(ess.min() / seconds for seconds, _, _, ess in peers.values()),
        results["dhm `gibbs`"],
    )
    for name, (seconds, mean, _, ess) in (results | peers).items():
        speed, means = ess.min() / seconds, ", ".join(f"{value:.4f}" for value in mean)
        yield (
            f"Poisson {size} × {size}, {name}",
            f"{duration(seconds)}, means {means}, {speed:.2f} ESS/s, {speed / rate:.3g}×",
        )
        assert (abs(mean - centre) < 5 * sd * np.sqrt(1 / ess + 1 / count)).all(), f"{name} disagrees"


if __name__ == "__main__":
    harness.with_reference(__doc__, [rainfall, influenza, maxima, exceedances, few, counts])
