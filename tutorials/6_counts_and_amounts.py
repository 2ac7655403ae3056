# %% [markdown]
# # How dry might next year be on the plains?
#
# It is the end of 1987. For the weather stations on the plains in and around eastern Colorado, we want the chance of a
# year with many dry months, and of a year with little precipitation. The first is a small count and the second a
# positive, skewed amount, so neither is normal. The terms stay the same, and only the `family` changes.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dhm
from dhm.families import Binomial, Gamma, NegativeBinomial, Poisson

QUICK = bool(os.environ.get("QUICK"))
WEST, METHOD = (-101.8, "map") if QUICK else (-104, "auto")

monthly = dhm.datasets.load("colorado_monthly").dropna(subset="ppt")
monthly = monthly[monthly["lon"] > WEST]
monthly = monthly.assign(year=monthly["month"].dt.year, dry=monthly["ppt"] < 10)
counts = monthly.groupby(["name", "year"])["dry"].agg(["sum", "size"]).reset_index()
counts = counts.rename(columns={"sum": "dry months", "size": "months"})
past, later = counts[counts["year"] <= 1987], counts[counts["year"] > 1987]
print(counts.head())

# %% [markdown]
# ## Counts
#
# A month is dry if it has under 10 mm. Some years have gaps, so each count comes with the number of months observed.
# That is the binomial's `trials`, and the `exposure` of the two families that have no upper limit.
#
# The terms add up on the link's scale: the logit for the binomial, and the log for the others. We fit each family up to
# 1987 and score it on 1988-93. A higher log score is better, and so is a lower CRPS.

# %%
terms = [
    dhm.Intercept(),
    dhm.Noise(),  # a dry or wet year everywhere
    dhm.Intercept(by="name"),  # a dry or wet station
]
families = {
    "binomial": Binomial(trials="months"),
    "Poisson": Poisson(exposure="months"),
    "negative binomial": NegativeBinomial(exposure="months"),
}
fits, scores = {}, {}
for name, family in families.items():
    fits[name] = dhm.Model("dry months", terms, time="year", series="name", family=family).fit(past, METHOD, seed=1)
    scores[name] = fits[name].predict(later).score(later)[["log_score", "crps", "covered"]].mean()
print(pd.DataFrame(scores).T.round(3))
print(fits["negative binomial"])

# %% [markdown]
# The negative binomial is for counts that vary more than a Poisson's: its variance is mean + mean² / `obs.shape`.
# Here the shape is huge, so it has become the Poisson. The binomial varies less than either, and scores a little
# better. We would keep it whatever the scores, since only it cannot forecast 13 dry months in a year.
#
# All the 90% intervals cover far more than 90%. Their ends are whole numbers, which widens them. The binomial also
# gives every month the same chance, when the dry ones come mostly in winter, and that overstates how much a count
# varies. So the chances below are likely to be too high.
#
# A forecast needs next year's trials.

# %%
dry = fits["binomial"].forecast(1, future=pd.DataFrame({"year": [1988], "months": [12]}))
chances = dry.to_frame().set_index("name").assign(chance=dry.prob_above(5))  # above 5 is 6 or more
print(chances.sort_values("chance").tail().round(2))

number = np.arange(13)
chance = -np.diff([dry.prob_above(k).mean() for k in range(-1, 13)])
share = later.loc[later["months"] == 12, "dry months"].value_counts(normalize=True).reindex(number, fill_value=0)
figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
axis.bar(number, 100 * chance, color="#0072B2", label="binomial forecast, averaged over the stations")
axis.plot(number, 100 * share, "o", color="#D55E00", mec="white", ms=8, label="complete years in 1988-93")
axis.set(xlabel="dry months in a year", ylabel="share of station-years (%)", xticks=number)
axis.legend()

# %% [markdown]
# ## Amounts
#
# The gamma family has a log link too, so a dry year takes the same share from every station. Its values must be above
# zero. That suits yearly totals, but not monthly ones, for which there is `dhm.transforms.Rainfall`.

# %%
RAIN = "precipitation (mm)"
yearly = dhm.datasets.load("colorado_yearly").dropna(subset="ppt").rename(columns={"ppt": RAIN})
yearly = yearly[yearly["site"].isin(monthly["site"])]
model = dhm.Model(RAIN, terms, time="year", series="name", family=Gamma())
fit = model.fit(yearly[yearly["year"] <= 1987], METHOD, seed=1)
print(fit)

forecast, actual = fit.forecast(6), yearly[yearly["year"].between(1988, 1993)]
print(f"90% intervals cover {forecast.score(actual)['covered'].dropna().mean():.0%} of the totals for 1988-93.")
forecast.plot(series=list(yearly["name"].value_counts().sort_index().nlargest(4).index), actual=actual)

# %% [markdown]
# ## Totals
#
# `aggregate` sums joint draws, so it knows that a dry year is dry at most stations. Shuffling each station's draws
# shows what we would get by treating the stations as independent: the right centre, and far too little spread.

# %%
rain, rng = fit.forecast(1), np.random.default_rng(1)
total, average = dry.aggregate(), rain.aggregate(weights=1 / len(rain))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for axis, draws, label in [
    (axes[0], dry.sample(4000, seed=1), f"dry months, summed over {len(dry)} stations"),
    (axes[1], rain.sample(4000, seed=1) / len(rain), f"{RAIN}, averaged over {len(rain)} stations"),
]:
    joint, independent = draws.sum(axis=1), rng.permuted(draws, axis=0).sum(axis=1)
    bins = np.arange(*np.quantile(joint, [0.001, 0.999]).round(), 8) - 0.5
    axis.hist(joint, bins, density=True, color="#0072B2", label="joint")
    axis.hist(independent, bins, density=True, histtype="step", color="#D55E00", lw=2, label="as if independent")
    axis.set(xlabel=label, ylabel="probability density", title="Forecast for 1988")
    axis.legend()

# %% [markdown]
# ## The answer
#
# `prob_above` works on stations and on totals alike. These are the odds of the climate: no term carries one year's
# weather into the next, so the forecast for 1989 would be the same.

# %%
low = 1 - rain.prob_above(300)
print(f"Six or more dry months: {chances['chance'].min():.0%} to {chances['chance'].max():.0%}, by station.")
print(f"Over four dry months a station, on average: {total.prob_above(4 * len(dry))[0]:.0%}.")
print(f"Under 300 mm: {low.min():.0%} to {low.max():.0%}, by station.")
print(f"Under 350 mm, on average: {1 - average.prob_above(350)[0]:.0%}.")
plt.show()
