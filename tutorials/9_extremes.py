# %% [markdown]
# # How wet is the wettest month in a century?
#
# We have each year's wettest month at weather stations on the plains in and around eastern Colorado, for 30 years at
# most. We want the 100-year level: the amount that is exceeded with a chance of 1% a year. One short record says little
# about that, but its neighbours have much the same climate.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import dhm

QUICK = bool(os.environ.get("QUICK"))
WEST, FIRST, LAST, PIXELS = (-101.8, 1977, 1984, 10) if QUICK else (-104, 1968, 1997, 60)

WETTEST = "wettest month (mm)"
data = dhm.datasets.load("colorado_yearly").dropna(subset="wettest_month").rename(columns={"wettest_month": WETTEST})
data = data[data.groupby("site")["year"].transform("size") >= 25]
data = data[(data["lon"] > WEST) & data["year"].between(FIRST, LAST)]
past, later = data[data["year"] <= 1982], data[data["year"] > 1982]
print(f"{data['name'].nunique()} stations, with {len(past)} maxima to fit and {len(later)} held back")

# %% [markdown]
# ## Pool the stations
#
# The usual law for maxima is the generalised extreme value (GEV), with a location, a scale and a shape. A shape above
# zero is a heavy tail. It is an approximation here, since a year has only twelve months and few of them are wet. For
# daily data, `dhm.extremes.block_maxima` makes a table like ours.
#
# `extremes` follows So and Wang's model. All three parameters vary over space, and the location and scale also vary
# from year to year. `method="map"` is quick, but only approximates the uncertainty of the hyperparameters, so the
# intervals below may be too narrow. We print the three intercepts. `location` is in mm, and `scale` is the log of a
# value in mm.

# %%
model = dhm.models.extremes(WETTEST, time="year", coords=["lon", "lat"], series="name")
fit = model.fit(past, method="map", seed=1)
print(fit.summary().loc[lambda table: table.index.str.match(r"(location|scale|shape)(\.|$)")].round(2))

# %% [markdown]
# ## Compare with each station alone
#
# We fit SciPy's GEV to each station by maximum likelihood. We also fit its Gumbel, the GEV with a shape of zero, which
# is the usual remedy for a short record. All three methods see only the years to 1982.

# %%
records = dict(list(past.groupby("name")[WETTEST]))
gev = {
    name: stats.genextreme(*stats.genextreme.fit(y, 0, loc=y.median(), scale=y.std())) for name, y in records.items()
}
gumbel = {name: stats.gumbel_r(*stats.gumbel_r.fit(y)) for name, y in records.items()}
forecast, y = fit.predict(later), later[WETTEST].to_numpy()

results = []
for period in (10, 100):
    p = 1 - 1 / period
    levels = {
        "GEV alone": later["name"].map({name: law.ppf(p) for name, law in gev.items()}).to_numpy(),
        "Gumbel alone": later["name"].map({name: law.ppf(p) for name, law in gumbel.items()}).to_numpy(),
        "pooled": forecast.quantile(p),
    }
    for method, level in levels.items():
        loss = np.mean(((y < level) - p) * (level - y))
        results.append((period, method, (y > level).sum(), len(y) / period, loss))
print(pd.DataFrame(results, columns=["period", "method", "exceeded", "expected", "quantile loss"]).round(2))
print(f"The mean maximum was {past[WETTEST].mean():.0f} mm up to 1982, and {y.mean():.0f} mm after.")

stations = later[["name"]].assign(**levels).groupby("name").mean().sort_values("pooled")
figure, axis = plt.subplots(figsize=(8, 8), layout="constrained")
for method, marker, colour in zip(levels, "x+o", ["#D55E00", "#009E73", "#0072B2"], strict=True):
    axis.plot(stations[method], stations.index, marker, color=colour, label=method)
axis.set(xlabel=f"100-year level of the {WETTEST}", ylabel="station", title="From the years to 1982")
axis.tick_params(axis="y", labelsize=8)
axis.legend()

# %% [markdown]
# Alone, the GEV's levels scatter widely between stations, because 15 values cannot fix a shape. Its 100-year levels
# were exceeded about six times as often as they should be. Pooling has the lowest quantile loss at both periods, though
# the Gumbel is not far behind.
#
# Even the pooled levels were exceeded about twice as often as they should be, and no less often than the Gumbel's. The
# later years were wetter across the region, and more stations cannot make up for too few years.
#
# ## Return levels
#
# Now we use every year. The points are each station's maxima, at the return periods that their ranks suggest.
# The map gives the level between the stations too, where it is less certain.

# %%
fit = model.fit(data, method="map", seed=1)
shown = sorted(records)[:4]
for axis in fit.plot("return_levels", series=shown).axes:
    axis.set(xlabel="return period (years)", ylabel=WETTEST)
figure = fit.map(return_period=100, time=LAST + 1, size=PIXELS)
figure.axes[0].set_title(f"100-year level for {LAST + 1}: median", loc="left", fontsize=11)
figure.set_figwidth(8.5)

# %% [markdown]
# ## The answer
#
# `return_level` is the level under one year's own law, and its interval includes how much that law varies between wet
# and dry years. The forecast's 99% quantile averages over all of that. It is the number that we tested above, so
# remember that from 15 years it came out too low.

# %%
answer = fit.return_level(100).assign(overall=fit.forecast(1).quantile(0.99)).set_index("name")
print(answer.loc[shown, ["median", "lower", "upper", "overall"]].round())
print(f"The amount with a 1% chance next year is {answer['overall'].min():.0f} to {answer['overall'].max():.0f} mm.")
plt.show()
