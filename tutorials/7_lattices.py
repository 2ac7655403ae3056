# %% [markdown]
# # Where is it warm, and where does the ground shake?
#
# A lattice cuts a region into cells, and lets each learn from its neighbours. We ask two questions of one. How warm is
# Colorado where there is no thermometer? And where, in a catalogue of your own, are earthquakes usual?

# %%
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import dhm

CATALOGUE = os.environ.get("CATALOGUE")  # the path of your earthquake catalogue, or None to simulate one
QUICK = bool(os.environ.get("QUICK"))
FIRST, STEP, SIDE, METHOD = (1993, (3, 2.5), 4, "map") if QUICK else (1990, 1, 10, "auto")

# %% [markdown]
# ## Temperature
#
# The response is each month's mean daily maximum. A random fifth of the stations are left out, as a test.
#
# The model follows Wikle, Berliner and Cressie. Each cell has a lasting mean, tied to its neighbours' by a Markov
# random field (MRF). It also has an anomaly, which a vector autoregression (VAR) carries on from last month's in that
# cell and its four neighbours. The anomaly's shocks are independent between cells, but real weather covers the whole
# state, so we add a term for that.
#
# `dhm.models.lattice` is their model in one call, in which each cell also has its own coefficient on its past. On these
# data its chains take over a minute. Here we write the terms out, with one coefficient for all cells.
# `method="map"` leaves out the uncertainty of the coefficients and the sds in the printed table.

# %%
TMAX = "tmax (°C)"
data = dhm.datasets.load("colorado_monthly").dropna(subset="tmax").rename(columns={"tmax": TMAX})
data = data[data["month"].dt.year >= FIRST]
out = data["site"].isin(data["site"].drop_duplicates().sample(frac=0.2, random_state=0))
train, test = data[~out], data[out]

grid = dhm.Grid("lon", "lat", step=STEP, bounds=[(-110, -101), (36.5, 41.5)])
wave = dhm.fourier(12, 1)
terms = [
    dhm.Regression(grid.trend(1), "elevation", intercept=True, name="trend"),  # a plane, and height
    dhm.Intercept(by=dhm.MRF(grid), name="mean"),
    dhm.Regression(wave, name="seasonal"),  # a yearly wave, which changes from west to east and from south to north
    dhm.Regression(wave, times=grid.trend(along="lon"), name="seasonal[lon]"),
    dhm.Regression(wave, times=grid.trend(along="lat"), name="seasonal[lat]"),
    dhm.Regression(dhm.fourier(6, 1), name="half_yearly"),
    dhm.Noise(name="statewide"),  # a warm or cold month everywhere
    dhm.VAR(grid, name="anomaly"),
    dhm.Intercept(by="site"),  # how a station differs from its cell
]
fit = dhm.Model(TMAX, terms, time="month", series="site").fit(train, method="map", seed=1)
print(fit)

# %% [markdown]
# ### The parts
#
# `anomaly.own` is the share of a cell's anomaly that lasts to the next month, and `anomaly.west` is the share that it
# takes from the cell to its west. The maps show what is left of each cell's mean after the plane and the height, the
# size of the yearly wave, and the last month's anomaly.

# %%
fit.map("mean")
fit.map("seasonal.amplitude")
fit.map("anomaly")

# %% [markdown]
# ### The answer
#
# The rival is a regression with a constant for each month, a plane and the height. Then we ask about two places with no
# station, one on the plains and one in the mountains.

# %%
scores = fit.predict(test).score(test)
regression = smf.ols(f"Q('{TMAX}') ~ C(month) + elevation + lon + lat", train).fit()
print(f"RMSE at {test['site'].nunique()} left-out stations")
print(f"  regression: {np.sqrt(np.mean((regression.predict(test) - test[TMAX]) ** 2)):.2f} °C")
print(f"  lattice:    {np.sqrt(np.mean(scores['error'] ** 2)):.2f} °C")
print(f"The lattice's 90% intervals cover {scores['covered'].mean():.0%}.")

places = pd.DataFrame({"lon": [-103.2, -106.3], "lat": [39.0, 39.2], "elevation": [1400, 3100]})
answer = fit.predict(places.assign(month=pd.Timestamp("1993-07"))).to_frame()
print(f"{TMAX} in July 1993, with 90% intervals")
print(places.join(answer[["mean", "lower", "upper"]].round(1)))

# %% [markdown]
# ## Earthquakes
#
# **None of this predicts large earthquakes.** It describes where small ones are usual, and is no guide to hazard.
#
# Set `CATALOGUE`, at the top or in the environment, to a CSV or Excel file with a row for each earthquake in one region
# over several years. It needs the columns `time`, `lon`, `lat` and `mag`; `longitude` and `latitude` will also do. The
# US Geological Survey publishes such files (earthquake.usgs.gov/earthquakes/search), as does the Southern California
# Earthquake Data Center (scedc.caltech.edu). Leave out quarry blasts when you download one.
#
# With no file we use a **simulated** catalogue: events scattered about a straight fault, at a steady rate.


# %%
def simulate_catalogue(path, count=12_000):
    rng = np.random.default_rng(1)
    along, across = rng.uniform(0, 4, count), rng.laplace(0, 0.4, count)
    events = pd.DataFrame(
        {
            "time": pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(0, 3652, count), unit="D"),
            "lon": along + across,
            "lat": 4 - along + across,
            "mag": 1 + rng.exponential(1 / np.log(10), count),  # a tenth as many for each unit of magnitude
        }
    )
    events[events["lon"].between(0, 4) & events["lat"].between(0, 4)].to_csv(path, index=False, float_format="%.3f")
    return path


with tempfile.TemporaryDirectory() as folder:
    path = CATALOGUE or simulate_catalogue(Path(folder) / "simulated.csv")
    events = dhm.read_table(path, time="time", numbers="mag", rename={"longitude": "lon", "latitude": "lat"})
source = Path(CATALOGUE).name if CATALOGUE else "SIMULATED catalogue"
print(f"{source}: {len(events):,} events")

# %% [markdown]
# ### From events to cells
#
# `maxima` gives each cell's largest magnitude in each four months, with 0 where there was no event. We cut the region
# into 10 × 10 cells. The first and last periods may be partial, so we drop them, and we hold back three more as a test.

# %%
bounds = [(np.floor(events[name].min()), np.ceil(events[name].max())) for name in ("lon", "lat")]
grid = dhm.Grid("lon", "lat", step=tuple((high - low) / SIDE for low, high in bounds), bounds=bounds)
MAG = "largest magnitude"
cells = grid.maxima(events, "mag", time="time", freq="4MS", fill=0).rename(columns={"mag": MAG})
periods = cells["time"].unique()
past, later = cells[cells["time"].isin(periods[1:-4])], cells[cells["time"].isin(periods[-4:-1])]

# %% [markdown]
# ### Fit
#
# `earthquake` has Natvig and Tvete's models. Variant 1 is a quadratic surface, plus a mean for each cell that is tied
# to its neighbours'. The others add strain that builds up and is released. They take up to about a minute, and on
# Southern California they [forecast about as well](../docs/benchmarks.md#lattices-lattices) as this one.

# %%
fit = dhm.models.earthquake(MAG, time="time", grid=grid, variant=1).fit(past, METHOD, seed=1)
print(fit)
figure = fit.map(["trend", "mean"])
figure.suptitle(f"{source}: the usual {MAG} in four months")

# %% [markdown]
# ### The answer

# %%
scores = fit.predict(later).score(later)
usual = later.join(past.groupby(["lon", "lat"])[MAG].mean().rename("usual"), on=["lon", "lat"])["usual"]
print(f"{source}: RMSE in the held-back year")
print(f"  each cell's own mean: {np.sqrt(np.mean((usual - later[MAG]) ** 2)):.3f}")
print(f"  lattice:              {np.sqrt(np.mean(scores['error'] ** 2)):.3f}")
print("The most active cells, and the largest event of that year:")
print(fit.map_frame(["trend", "mean"]).nlargest(3, "mean")[["lon", "lat", "mean", "sd"]].round(2))
print(scores.nlargest(1, "actual")[["lon", "lat", "mean", "upper", "actual"]].round(2))
plt.show()
