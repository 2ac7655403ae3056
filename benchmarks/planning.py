"""A planner's answers: what a calendar of holidays is worth, stock for a lead time, and how long each answer takes."""

import numpy as np
import pandas as pd

import dhm
from benchmarks.automatic import shops
from benchmarks.contest import panels
from benchmarks.harness import best, duration, needs_reference, with_reference


@needs_reference
def holidays(options):
    """Chicago's stations over their last year, each four weeks forecast from the day before, with no flag."""
    data = pd.read_csv(options.reference / "panels/chicago_l.csv.gz", parse_dates=["time"]).drop(columns="holiday")
    origins = data.time.max() - pd.to_timedelta(28 * np.arange(2 if options.quick else 13, 0, -1), "D")
    days = pd.DatetimeIndex([day for day, _ in dhm.holidays("US").days(2015, 2016)])
    near, columns = (
        days.union(days + pd.Timedelta(days=1)).union(days - pd.Timedelta(days=1)),
        {"time": "time", "series": "series"},
    )
    recipes = {
        "auto": lambda **own: dhm.models.auto("y", **columns, **own).fit(data[data.time <= origins[0]]),
        "panel": lambda **own: dhm.models.panel("y", **columns, period=7, transform="sqrt", **own).fit(
            data[data.time <= origins[0]], "map"
        ),
    }

    def errors(fit):
        found = []
        for origin in origins:
            rows = data[data.time.between(origin, origin + pd.Timedelta(days=28), "right")]
            found.append((rows.y - fit.predict(rows).quantile(0.5)).abs().set_axis(rows.time))
            fit = fit.update(rows)
        return pd.concat(found).groupby(lambda day: day in near).mean()

    for name, fitted in recipes.items():
        others, around = errors(fitted(holidays="US")) / errors(fitted())
        yield (
            name,
            f"{around:.2f} of the error with no calendar on holidays and the days beside; {others:.2f} elsewhere",
        )


@needs_reference
def stock(options):
    """The 95% quantile of each car part's next three months, beside that of its own past sums of three."""
    found = []
    for window in next(windows for name, windows in panels(options) if name == "carparts") if not options.quick else ():
        rows = window.future[window.future.time <= np.sort(window.future.time.unique())[2]]
        ours = (
            window.model.fit(window.past, seed=0).predict(rows).aggregate("series", periods=3).to_frame(quantiles=0.95)
        )
        past = window.past.pivot(index="time", columns="series", values="y").rolling(3).sum().quantile(0.95)
        actual = rows.groupby("series").y.sum()[ours.series].to_numpy()
        errors = actual - np.array([ours["q0.95"], past[ours.series]])
        found.append([*np.maximum(0.95 * errors, -0.05 * errors).mean(axis=1), *(errors <= 0).mean(axis=1)])
    if found:
        yield (
            "carparts",
            "pinball loss {:.3f}, and {:.3f} from the past; enough {:.0%} and {:.0%}".format(*np.mean(found, axis=0)),
        )


def times(options):
    """Each answer as a frame, from the fit, over the time of the forecast's own frame."""
    series = 50 if options.quick else 1000
    data = shops(series, 72, 10).assign(price=lambda rows: np.random.default_rng(0).uniform(1, 2, len(rows)))
    data, columns = (
        data.assign(sales=data.sales / data.price),
        {"time": "month", "series": "shop", "covariates": "price"},
    )
    past, plan = data[: 60 * series], data[60 * series :]
    fits = {
        "auto": dhm.models.auto("sales", groups="region", **columns).fit(past),
        "panel": dhm.models.panel("sales", groups="region", period=12, transform="log", **columns).fit(past, "map"),
    }
    answers = {
        "components": lambda fit: fit.forecast(12, plan).components(),
        "effects": lambda fit: fit.effects("price", by="shop"),
        "quantiles": lambda fit: fit.forecast(12, plan).to_frame(quantiles=[0.5, 0.95]),
        "scenario": lambda fit: fit.scenario(plan.assign(price=plan.price * 0.9), baseline=plan).to_frame(),
        "quarters": lambda fit: fit.forecast(12, plan).aggregate("shop", periods="QS").to_frame(),
        "running sums": lambda fit: fit.forecast(12, plan).aggregate("shop", cumulative=True).to_frame(),
        "shares": lambda fit: fit.forecast(12, plan).shares("region").to_frame(),
    }
    for name, fit in fits.items():
        usual = best(lambda: fit.forecast(12, plan).to_frame(), 5)[0]  # noqa: B023
        ratios = (f"{what} {best(lambda: answer(fit), 3, 1.0)[0] / usual:.1f}" for what, answer in answers.items())  # noqa: B023
        yield f"{name}, {series:,} series", f"forecast {duration(usual)}; {', '.join(ratios)}"


if __name__ == "__main__":
    with_reference(__doc__, [holidays, stock, times])
