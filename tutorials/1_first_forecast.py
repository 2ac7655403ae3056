# %% [markdown]
# # How warm will next year be in Colorado?
#
# It is the end of 1992. We want next year's monthly maximum temperature at 20 weather stations, and their average,
# with intervals that we can trust. We also want it at new stations, which have only months of data. The stations share
# their seasons and their weather, so we model them together.
#
# The data come with dhm. They are US government observations, compiled at NCAR by D. Nychka and others. `tmax` is a
# month's mean of the daily maxima.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import dhm

QUICK = bool(os.environ.get("QUICK"))
FIRST, NEW, LENGTHS = ("1991", 1, [12]) if QUICK else ("1974", 20, [3, 6, 12, 24, 60])

TMAX = "tmax (°C)"  # plots take their labels from the columns
data = dhm.datasets.load("colorado_monthly").rename(columns={"tmax": TMAX})
data = data[data["month"] >= FIRST]
fullest = data.groupby("site")[TMAX].count().nlargest(20 + NEW).index
old, new = data[data["site"].isin(fullest[:20])], data[data["site"].isin(fullest[20:])]
past, actual = old[old["month"] < "1993"], old[old["month"] >= "1993"]
print(past[["month", "name", "elevation", TMAX]].head())

# %% [markdown]
# ## Fit
#
# A model is a sum of terms. One without `by` is shared, and one with `by` has a copy for each station.
# `method="map"` sets the unknown sds to their most probable values. It is quick, but leaves out their uncertainty,
# which is the subject of tutorial 4.

# %%
terms = [
    dhm.Level(),  # the region's climate
    dhm.Seasonal(12, 3, sd=0),  # its seasons, which do not change
    dhm.AR(),  # a warm or cold spell everywhere, which fades
    dhm.Level(by="name"),  # each station's departure from those
    dhm.Seasonal(12, 2, sd=0, by="name"),
]
model = dhm.Model(TMAX, terms, time="month", series="name")
fit = model.fit(past, method="map")
print(fit)
fit.plot()

# %% [markdown]
# The diagnostics test the forecasts that the model would have made one month ahead. Put `dhm.Noise()`
# in place of `dhm.AR()`, so that no spell outlasts its month, and they complain of autocorrelation.

# %%
print(fit.diagnostics())

# %% [markdown]
# ## Forecast
#
# We held 1993 back, so we can see how the forecast did.

# %%
forecast = fit.forecast(12)
scores = forecast.score(actual)
print(f"Mean absolute error {scores['error'].abs().mean():.1f} °C. 90% intervals cover {scores['covered'].mean():.0%}.")
forecast.plot(actual=actual)

# %% [markdown]
# ## What pooling buys
#
# Take 20 other stations, and hide all but the end of their history. Pooled, they join the old stations, and borrow the
# shape of the year from them. Alone, each gets a level and a seasonal shape from its own data. The score is the CRPS,
# an absolute error for whole distributions: it is in °C, and lower is better.
#
# Alone, a station cannot forecast a season that it has not seen, so dhm warns of each such forecast. It takes years to
# catch up. Pooled, three months do nearly as well as five years. With five years of its own, a station does slightly
# better alone.

# %%
single = dhm.Model(TMAX, [dhm.Level(), dhm.Seasonal(12, 2, sd=0)], time="month", series="name")
later, results = new[new["month"] >= "1993"], []
for months in LENGTHS:
    short = new[new["month"].between(pd.Timestamp("1993") - pd.DateOffset(months=months), "1992-12")]
    pooled = model.fit(pd.concat([past, short]), method="map").predict(later).score(later)
    alone = [single.fit(rows, method="map").forecast(12).score(later) for _, rows in short.groupby("name")]
    results += [pooled.assign(months=months, how="pooled"), pd.concat(alone).assign(months=months, how="alone")]
results = pd.concat(results)
crps = results.pivot_table("crps", "months", "how")
print(crps.round(2))

# %%
COLOURS = {"alone": "#D55E00", "pooled": "#0072B2"}
station = new["name"].min()  # the first by name
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for how, rows in results.query("name == @station and months == 12").groupby("how"):
    left.fill_between(rows["month"], rows["lower"], rows["upper"], color=COLOURS[how], alpha=0.2, lw=0)
    left.plot(rows["month"], rows["median"], color=COLOURS[how], label=f"{how}, with 90% interval")
    right.plot(crps[how], "o-", color=COLOURS[how], label=how)
shown = new[(new["name"] == station) & (new["month"] >= "1992")]
left.plot(shown["month"], shown[TMAX], "k.", label="observed")
left.set(title=f"{station}, from one year of data", xlabel="month", ylabel=TMAX)
left.tick_params("x", rotation=30)
right.set(title=f"All {NEW} new stations", xlabel="months of data", ylabel="CRPS in 1993 (°C)")
right.set(xscale="log", xticks=LENGTHS, xticklabels=LENGTHS)
right.set(yscale="log", yticks=[1, 2, 5, 10, 20], yticklabels=[1, 2, 5, 10, 20])
right.minorticks_off()
right.legend()
figure.legend(*left.get_legend_handles_labels(), loc="outside lower left", ncols=3)

# %% [markdown]
# ## The answer
#
# Each station has its forecast, and a new one needs only a few months to join them. The average of the old stations is
# a weighted sum. Its interval is nearly as wide as one station's: a cold month is cold everywhere, so the errors do not
# cancel. Treating the stations as independent would make it about four times too narrow.

# %%
average = forecast.aggregate(weights=1 / 20)
table = average.to_frame().set_index("month")
print(table.round(1))
print(f"sd of one station {scores['sd'].mean():.1f} °C, and of the average {table['sd'].mean():.1f} °C.")
print(f"Independent stations would give {scores['sd'].mean() / 20**0.5:.1f} °C.")
figure = average.plot(actual=actual)
figure.set_figwidth(10)
figure.axes[0].set_title("Average of 20 stations", loc="left")
plt.show()
