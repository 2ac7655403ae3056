"""Several responses, and Matern fields: the chapter's sections 4.1 and 4.2."""

import numpy as np
import pandas as pd

import dhm
from benchmarks import harness
from benchmarks.harness import best, fitted, needs_reference, recovered, scored, some_sites
from dhm.families import Gaussian
from dhm.priors import InverseGamma, InverseWishart, Normal


def four(options):
    """One likelihood with complete rows: as a sampler pays for it, and with the reading of the frame."""
    start, rng = {"initial": Normal(0, 10)}, np.random.default_rng(0)
    field = dhm.Matern("x", "z", range=0.3)
    cases = {
        "one series of 13 states, 10,000 periods": (
            1,
            10_000,
            [dhm.Trend(sd=0.1, slope_sd=0.01, **start), dhm.Seasonal(12, sd=0.1, **start)],
        ),
        "500 series × 100 periods": (500, 100, [dhm.Level(sd=0.5, **start), dhm.Level(by="site", sd=0.2, spread=2)]),
        "a field at 100 stations × 100 periods": (
            100,
            100,
            [dhm.Level(sd=0.5, **start), dhm.AR(coef=0.5, sd=1, by=field)],
        ),
    }
    for name, (count, periods, terms) in cases.items():
        sites = pd.DataFrame({"site": np.arange(count), "x": rng.random(count), "z": rng.random(count)})
        data = sites.merge(pd.DataFrame({"t": range(periods)}), how="cross")
        data[list("abcd")] = rng.normal(size=(len(data), 4))
        models = [
            dhm.Model(response, terms, time="t", series="site", scale=scale)
            for response, scale in (("a", InverseGamma(2, 1)), (list("abcd"), InverseWishart(7, 2 * np.eye(4))))
        ]
        one, several = (best(lambda model=model, data=data: model.fit(data).loglik)[0] for model in models)
        means = [model.fit(data).forecast(1).to_frame()["mean"].iloc[0] for model in models]
        assert np.isclose(*means)
        posteriors = (model.fit(data)._posterior for model in models)
        alone = [best(lambda p=p: p.modal.engine(p.history).loglik_terms(p.history.obs))[0] for p in posteriors]
        yield f"four responses over one: {name}", f"{alone[1] / alone[0]:.2f}×; from the frame, {several / one:.2f}×"


def regions(options):
    """Six regions, two responses and 56 periods, with lags whose coefficients drift. The truth is a prior draw."""
    lags = dhm.lag("jobs"), dhm.lag("pay")
    rows = pd.MultiIndex.from_product([range(57), list("abcdef")], names=["t", "region"]).to_frame(index=False)
    W, V2 = (InverseWishart(8, 4 * np.diag(sds) ** 2) for sds in ([0.15, 0.02, 0.02], [0.6, 0.15, 0.15]))

    def model(initial, family):
        terms = [
            dhm.Regression(*lags, intercept=True, dynamic=True, variance=W, initial=initial, name="drift"),
            dhm.Noise(*lags, intercept=True, by="region", variance=V2, name="region"),
        ]
        scale = InverseWishart(6, np.eye(2))
        return dhm.Model(["jobs", "pay"], terms, time="t", series="region", family=family, scale=scale)

    data = model(Normal([1, 0.6, 0.1, 1, 0.1, 0.6], 0), Gaussian()).simulate(rows, seed=1)
    truth = {name: value for name, value in data.attrs["parameters"].items() if name != "obs.sd"}
    for name, family in (("V1 = I", Gaussian()), ("V1 unstructured", Gaussian(by=dhm.Unstructured("region")))):
        fit, how = fitted(model(None, family), data)
        yield f"six regions, full W, V2 and Σ, {name}", f"{how}; {recovered(fit, truth)}"


@needs_reference
def pollution(options):
    """A fifth of the stations are left out; and then only their PM10."""
    data = harness.reference(options, "epa_co_pm10_weekly_2007_2010.csv", "epa_co_pm10_sites.csv")
    out, waves, both = some_sites(data), dhm.fourier(365.25 / 7, 1), ["co", "pm10"]
    field = dhm.Matern("lon", "lat", smoothness=2.5, sphere=True)

    shared, rough = (
        dhm.Regression(waves, intercept=True, dynamic=True),
        dhm.Matern("lon", "lat", smoothness=0.5, sphere=True),
    )
    printed = [dhm.Noise(waves, intercept=True, by=field)]
    lasting = [dhm.Noise(by=field), dhm.Intercept(by=rough), dhm.Intercept(by="site")]

    def model(response, terms=lasting):
        return dhm.Model(response, [shared, *terms], time="week", series="site", transform="log")

    yield "pollution, all 49 stations, as printed", fitted(model(both, printed), data)[1]
    folds = pd.factorize(data.site, sort=True)[0] % 5
    scores = pd.concat(
        fitted(model(both), data[folds != k], "map")[0].predict(data[folds == k]).score(data) for k in range(5)
    )
    for response, own in scores.groupby("response"):
        yield f"every station left out in one of five folds, {response}", scored(own)
    hidden, alone = data.assign(pm10=data.pm10.mask(out)), {}
    for response in both:
        alone[response] = fitted(model(response), data[~out], "map")[0].predict(data[out]).score(data)
        yield f"left-out stations, {response}: univariate", scored(alone[response])
    for name, spatial in (("bivariate", lasting), ("as printed", printed)):
        scores = fitted(model(both, spatial), data[~out], "map")[0].predict(data[out]).score(data)
        for response, own in scores.groupby("response"):
            yield f"left-out stations, {response}: {name}", scored(own)
        scores = fitted(model(both, spatial), hidden, "map")[0].predict(data[out]).score(data)
        yield f"only pm10 left out: {name}", scored(scores[scores.response == "pm10"])


def colorado(options):
    """1989-93, with a fifth of the stations left out. Both models have elevation."""
    data = dhm.datasets.load("colorado_monthly").query("month >= '1989-01-01'")
    out, field = some_sites(data), dhm.Matern("lon", "lat", smoothness=0.5, sphere=True)
    plain = [dhm.Regression("elevation", dhm.fourier(12, 2), intercept=True), dhm.Noise(), dhm.Intercept(by="site")]
    for name, terms in (("spatial", [*plain, dhm.Intercept(by=field), dhm.Noise(by=field)]), ("not spatial", plain)):
        fit, how = fitted(dhm.Model(["tmax", "tmin"], terms, time="month", series="site"), data[~out], "map")
        for response, own in fit.predict(data[out]).score(data).groupby("response"):
            yield f"Colorado {response} at left-out stations, {name}", f"{scored(own)}; {how}"


if __name__ == "__main__":
    harness.with_reference(__doc__, [four, regions, pollution, colorado])
