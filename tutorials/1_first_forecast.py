# %% [markdown]
# # How warm will next year be in Colorado?
#
# It is the end of 1992. We want next year's monthly maximum temperature at 20 weather stations, and their average,
# with intervals that we can trust. The stations share their seasons and their weather, so we model them together.

# %%
import matplotlib.pyplot as plt

import dhm

data = dhm.datasets.load("colorado_monthly")
fullest = data.groupby("site")["tmax"].count().nlargest(20).index
data = data[data["site"].isin(fullest)]
year = data["month"].dt.year
print(data[["month", "name", "elevation", "tmax"]].head())

# %% [markdown]
# ## Fit
#
# A model is a sum of terms. One without `by` is shared, and one with `by` has a copy for each station.
# `method="map"` sets the unknown sds to their most probable values. It is quick, but leaves out their uncertainty.

# %%
model = dhm.Model(
    "tmax",
    [
        dhm.Level(),  # the region's climate
        dhm.Seasonal(12, 3, sd=0),  # its seasons, which do not change
        dhm.Noise(),  # a warm or cold month everywhere
        dhm.Level(by="name"),  # each station's departure from those
        dhm.Seasonal(12, 2, sd=0, by="name"),
    ],
    time="month",
    series="name",
)
fit = model.fit(data[year <= 1990], method="map")
print(fit)
fit.plot()

# %% [markdown]
# ## Check
#
# The diagnostics test the forecasts that the model would have made one month ahead. Each complaint has a next step.

# %%
print(fit.diagnostics())

# %% [markdown]
# ## Take in new months
#
# `update` needs no refit. `monitor` then lists the values that surprised the model, if any. A faulty reading can be
# dropped with `fit.ignore(rows)`, and a station that has moved can start afresh with `fit.add_break`.
# Here the alarms are mostly cold spells in early winter, seen at several stations. We keep them.

# %%
fit = fit.update(data[year.isin([1991, 1992])])
print(fit.monitor(periods=24))

# %% [markdown]
# ## Forecast
#
# We held 1993 back, so we can see how the forecast did.

# %%
forecast, actual = fit.forecast(12), data[year == 1993]
scores = forecast.score(actual)
print(f"Mean absolute error: {scores['error'].abs().mean():.1f} C. 90% intervals cover {scores['covered'].mean():.0%}.")
forecast.plot(actual=actual)

# %% [markdown]
# ## Answer the question
#
# The average is a weighted sum. Its interval is nearly as wide as one station's: a cold month is cold everywhere, so
# the errors do not cancel. Treating the stations as independent would make it about four times too narrow.

# %%
average = forecast.aggregate(weights=1 / len(fullest))
print(average.to_frame().round(dict.fromkeys(["mean", "sd", "median", "lower", "upper"], 1)))
figure = average.plot(actual=actual)
figure.axes[0].set_title("Average of 20 stations", loc="left")
plt.show()
