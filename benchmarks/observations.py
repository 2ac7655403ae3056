"""Real observations: censored, or often zero."""

import warnings

import numpy as np
import pandas as pd

import dhm
from benchmarks import harness, lattices
from benchmarks.harness import duration, needs_reference, scored, timed
from dhm.families import Censored, Gamma, Hurdle, NegativeBinomial


@needs_reference
def rain(options):
    """Every eighth station. A model is chosen on 2012-13, fitted to 2008-13, and scored on every day of 2014-19."""
    data = harness.reference(options, "colorado_daily_rain_1990_2019.csv.gz").dropna()
    data = data[data.site.isin(np.sort(data.site.unique())[::8])].assign(date=lambda own: pd.to_datetime(own.date))
    year = data.date.dt.year

    def model(on=(None,), **observed):
        season = dhm.fourier(365.25, 2)
        terms = [
            term
            for name in on
            for term in (dhm.Regression(season, intercept=True, on=name), dhm.Intercept(by="site", on=name))
        ]
        return dhm.Model("prcp", terms, time="date", series="site", freq="D", **observed)

    def tried(model, end, last):
        seconds, fit = timed(lambda: model.fit(data[year.between(2008, end)], "map", progress=False))
        forecast = fit.predict(rows := data[year.between(end + 1, last)])
        return forecast.score(rows), 1 - forecast.prob_above(0).mean(), seconds

    models = {
        'Censored, "sqrt"': model(family=Censored(lower=0), transform="sqrt"),
        "Censored, cube root": model(family=Censored(lower=0), transform=dhm.transforms.BoxCox(1 / 3)),
        "Hurdle(Gamma())": model((None, "nonzero"), family=Hurdle(Gamma())),
    }
    chosen = min(models, key=lambda name: tried(models[name], 2011, 2013)[0].crps.mean())
    for name, own in (models | {'plain "sqrt"': model(transform="sqrt")}).items():
        scores, dry, seconds = tried(own, 2013, 2019)
        shares = f"dry days {dry:.1%}, where {(scores.actual == 0).mean():.1%} were"
        yield f"rain: {name}{' (chosen)' * (name == chosen)}", f"{shares}; {scored(scores)}; fit {duration(seconds)}"


@needs_reference
def earthquakes(options):
    """As `lattices.rolling`: one period ahead, chosen on the origins of 1987-91, and scored on all later ones."""
    data, cell = lattices._magnitudes(options), ["lon", "lat"]

    def model(family, *terms):
        return dhm.Model("mag", [dhm.Intercept(), *terms], time="t", series=cell, family=family)

    def each(name):
        return dhm.Intercept(on=name), dhm.Intercept(by=cell, on=name)

    censored, hurdle, fixed, drifting = Censored(lower=0), Hurdle(Gamma()), dhm.Intercept(by=cell), dhm.Level(by=cell)
    models = {
        "Censored, cell means": model(censored, fixed),
        "Censored, drifting cell levels": model(censored, drifting),
        "Hurdle(Gamma()), cell means": model(hurdle, fixed, *each("nonzero")),
        "Hurdle(Gamma()), drifting cell levels in both parts": model(
            hurdle, drifting, dhm.Intercept(on="nonzero"), dhm.Level(by=cell, on="nonzero")
        ),
    }

    def backtest(model, data, origins):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dhm.InferenceWarning)
            return dhm.backtest(model, data, horizon=1, origins=list(origins), method="map")

    early = {name: backtest(own, data[data.t <= 32], range(20, 32)).crps.mean() for name, own in models.items()}
    yield "earthquakes: CRPS on the early origins", "; ".join(f"{name} {crps:.4f}" for name, crps in early.items())
    chosen = min(early, key=early.get)
    yield f"earthquakes: {chosen} (chosen)", scored(backtest(models[chosen], data, range(32, data.t.max())))


def _shops(seed):
    """Overdispersed demand with a weekly cycle, at 20 stores for a year and four weeks. Stock caps a fifth of days."""
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(20), pd.date_range("2024-01-01", periods=392)], names=["store", "day"])
    data = data.to_frame(index=False)
    week = np.array([0.8, 0.8, 0.9, 1.0, 1.2, 1.4, 0.9])[data.day.dt.weekday]
    size = rng.lognormal(np.log(30), 0.5, 20)[data.store]
    demand, supply = rng.negative_binomial(10, 10 / (10 + size * week)), size * rng.lognormal(0, 0.3, len(data))
    stock = np.ceil(supply * np.quantile(demand / supply, 0.8))
    return data.assign(expected=size * week, stock=stock, sales=np.minimum(demand, stock), out=demand >= stock)


def stockouts(options):
    """The mean forecast of the next four weeks, over the true expected demand, on three simulated panels."""
    terms, keys = [dhm.Level(), dhm.Seasonal(7), dhm.Intercept(by="store")], {"time": "day", "series": "store"}
    models = {
        "Censored(NegativeBinomial())": dhm.Model(
            "sales", terms, family=Censored(NegativeBinomial(), upper="stock"), **keys
        ),
        "NegativeBinomial(), on sales": dhm.Model("sales", terms, family=NegativeBinomial(), **keys),
        "auto(stockouts=)": dhm.models.auto("sales", stockouts="out", **keys),
        "auto, on sales": dhm.models.auto("sales", **keys),
    }
    panels = [_shops(seed) for seed in ((1,) if options.quick else (1, 2, 3))]
    yield "stock-outs: days capped", ", ".join(f"{data.out.mean():.1%}" for data in panels)
    for name, model in models.items():
        errors = []
        for data in panels:
            past = data.day < "2024-12-30"
            fit = model.fit(data[past], "map" if isinstance(model, dhm.Model) else "auto", progress=False)
            errors.append(fit.forecast(28, censor=False).to_frame()["mean"].sum() / data.expected[~past].sum() - 1)
        yield f"stock-outs: {name}", "error in demand " + ", ".join(f"{error:+.1%}" for error in errors)


if __name__ == "__main__":
    harness.with_reference(__doc__, [rain, earthquakes, stockouts])
