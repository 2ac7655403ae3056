# %% [markdown]
# # How warm was it where nobody measured?
#
# Stations in and around Colorado report each month's mean daily maximum and minimum, `tmax` and `tmin`. How well can
# we tell them at a place with no station? And if a station has lost one of the two, does the other help?

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dhm

QUICK = bool(os.environ.get("QUICK"))
EVERY, FIRST, PIXELS = (12, "1993-05", 10) if QUICK else (1, "1992-01", 80)

TMAX, TMIN = BOTH = ["tmax (°C)", "tmin (°C)"]
data = dhm.datasets.load("colorado_monthly").rename(columns={"tmax": TMAX, "tmin": TMIN})
sites = np.sort(data["site"].unique())[::EVERY]
data = data[data["site"].isin(sites) & (data["month"] >= FIRST)].dropna(subset=BOTH)
data = data.assign(km=data["elevation"] / 1000)
out = data["site"].isin(sites[::5])  # every fifth station is left out
kept, left_out = data[~out], data[out]
print(f"{kept['site'].nunique()} stations to fit, and {left_out['site'].nunique()} left out.")

# %% [markdown]
# ## Fit
#
# With a list of responses, each gets its own copy of every term, and one learned covariance Σ ties them together.
# A `Matern` as `by` gives a term a copy at each place, and makes near copies alike. Its range is in km.
#
# We dropped the few rows that have only one response. They are allowed, but with complete rows the fit is much quicker.

# %%
field = dhm.Matern("lon", "lat", smoothness=0.5, sphere=True)
plain = [
    dhm.Regression("km", dhm.fourier(12, 2), intercept=True),  # height and season
    dhm.Noise(),  # a warm or cold month everywhere
    dhm.Intercept(by="site"),  # what is a station's alone
]
fields = [
    dhm.Intercept(by=field, name="climate"),  # a lasting pattern
    dhm.Noise(by=field, name="weather"),  # a new one each month
]
model = dhm.Model(BOTH, plain + fields, time="month", series="site")
fit = model.fit(kept, method="map")
print(fit.summary().filter(regex=r"^(?!regression)|km", axis=0).round(2))

# %% [markdown]
# `scale.sd` is each response's noise in °C, and `scale.corr` their correlation. The other sds are multiples of that
# noise. `regression.km` is the change in °C for each km of height.
#
# Does the field's covariance fall with distance as the data's does? For `tmax`, yes. For `tmin` the model's is too
# high, and we will see why.

# %%
fit.plot("covariance")

# %% [markdown]
# ## Stations that the model never saw
#
# `predict` takes any place and month. We compare it with the model that has no fields. The CRPS is an absolute error
# for whole distributions, in °C, and `covered` should be near 0.9.


# %%
def report(scores):
    table = pd.concat(scores, names=["model"]).assign(error=lambda rows: rows["error"].abs())
    print(table.groupby(["response", "model"])[["error", "crps", "covered"]].mean().round(2))


flat = dhm.Model(BOTH, plain, time="month", series="site").fit(kept, method="map")
scores = {name: each.predict(left_out).score(left_out) for name, each in {"fields": fit, "no fields": flat}.items()}
report(scores)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for axis, response in zip(axes, BOTH, strict=True):
    for (name, rows), colour in zip(scores.items(), ["#0072B2", "#D55E00"], strict=True):
        errors = rows.loc[rows["response"] == response, "error"]
        axis.hist(errors, np.arange(-10, 10.1, 0.5), histtype="step", lw=2, color=colour, label=name)
    axis.set(title=f"{response} at left-out stations", xlabel="actual less predicted (°C)", ylabel="station-months")
axes[0].legend()

# %% [markdown]
# The fields help both responses, and halve the error in `tmax`. But the intervals are too narrow for `tmin`. One Σ
# multiplies every term, so both responses must divide their variance among the terms in the same proportions. Fit each
# alone, and we see that they do not: more of `tmin` is a station's own, and less is weather. That explains part of the
# shortfall. Even alone, its intervals are somewhat too narrow.

# %%
alone = {name: dhm.Model(name, plain + fields, time="month", series="site").fit(kept, method="map") for name in BOTH}
sds = pd.DataFrame({name: each.summary()["mean"] for name, each in alone.items()})
print(sds.loc[["intercept[site].spread", "weather.sd", "obs.sd"]].round(2))
report({"alone": pd.concat(one.predict(left_out).score(left_out).assign(response=y) for y, one in alone.items())})

# %% [markdown]
# ## One response from the other
#
# Now the left-out stations join the network, but their `tmin` is lost for the second half of 1993. Where a fitted row
# lacks a response, `predict` imputes it from the one beside it. To see what that adds, we also hide both.

# %%
gap = out & (data["month"] >= "1993-07")
hidden = {"tmax known": data.assign(**{TMIN: data[TMIN].mask(gap)}), "both lost": data[~gap]}
imputed = {}
for name, rows in hidden.items():
    both = model.fit(rows, method="map").predict(data[gap]).score(data[gap])
    imputed[name] = both[both["response"] == TMIN]
report(imputed)

# %% [markdown]
# It helps a little. The neighbours and the station's own past already explain most of `tmin`, and `tmax` can speak only
# to what is left.
#
# ## A map
#
# Fit all the stations, and map July 1993. We have no heights between the stations, so the map is of a level surface at
# 1,600 m, about Denver's height. It shows the expected value, and its sd is lowest near stations.

# %%
model.fit(data, method="map").map(time="1993-07", size=PIXELS, covariates={"km": 1.6})
plt.show()

# %% [markdown]
# ## The answer
#
# At a place with no station, but a known height, we miss a month's `tmax` by about 1 °C and its `tmin` by about 1.7 °C.
# At a station with a record, a lost `tmin` is filled in to about 0.7 °C, and its `tmax` adds only a little to that.
# Model responses together to fill gaps or to get joint draws, and check each one's coverage against a model of its own.
