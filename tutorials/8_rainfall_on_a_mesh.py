# %% [markdown]
# # How much rain fell where there is no gauge?
#
# We have yearly precipitation at weather stations in and around Colorado. We want it everywhere between them, with its
# uncertainty, and we want to know whether a model does better than weighting the stations by distance.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.interpolate import griddata

import dhm

QUICK = bool(os.environ.get("QUICK"))
FIRST, EVERY, PIXELS = (1995, 5, 15) if QUICK else (1968, 1, 80)

RAIN = "precipitation (mm)"
data = dhm.datasets.load("colorado_yearly").dropna(subset="ppt").rename(columns={"ppt": RAIN})
data = data[(data["year"] >= FIRST) & data["site"].isin(data["site"].unique()[::EVERY])]

# A random fifth of the stations are left out, with all their years.
out = data["site"].isin(data["site"].drop_duplicates().sample(frac=0.2, random_state=0))
train, test = data[~out], data[out]
print(f"{train['site'].nunique()} stations to fit and {test['site'].nunique()} to test, from {FIRST} to 1997")

# %% [markdown]
# ## Fit
#
# `spde_ar1` is Lindström and Lindgren's model. Its mean is a smooth surface plus any covariates. Around that is a
# Matérn field, which carries over from year to year as an AR(1). The `Rainfall` transform takes out the skew, and
# results come back in mm.
#
# In mountains, close stations differ for good. `station_effects=True` gives each a constant of its own, so that the
# field need not bend to fit them. That takes the place of the recipe's default, which is a
# [nugget](../docs/space.md#many-places-meshes). `method="map"` is quick, but leaves out the uncertainty of the range
# and the sds.

# %%
model = dhm.models.spde_ar1(
    RAIN,
    time="year",
    coords=["lon", "lat"],
    series="site",
    covariates="elevation",
    transform=dhm.transforms.Rainfall(),
    station_effects=True,
)
fit = model.fit(train, method="map", seed=1)
print(fit)

# %% [markdown]
# ## The mesh
#
# `field.range` is in km. The field has a value at each node of a mesh, and is linear within each triangle. dhm makes
# the mesh fine over the stations, and adds a coarse buffer to keep the boundary's effects away from them. The buffer
# spans much of the continent, so we zoom in.

# %%
axis = fit.plot("mesh").axes[0]
axis.set(xlim=(-113, -97.5), ylim=(34, 44), xlabel="lon (°E)", ylabel="lat (°N)")

# %% [markdown]
# ## Maps
#
# A map needs the elevation of every pixel. We have no terrain model, so we interpolate the stations' heights. That
# misses the peaks and valleys between them, and the sd does not allow for it.

# %%
sites = dhm.datasets.load("colorado_sites")
pixels = fit.raster(time=1997, size=PIXELS, covariates={"elevation": 0})
pixels["elevation"] = griddata(sites[["lon", "lat"]], sites["elevation"], pixels[["lon", "lat"]])
fit.map(rows=pixels.dropna(subset="elevation"))

# %% [markdown]
# That sd is largest where it is wettest, since the transform makes errors grow with the amount. The field alone shows
# how 1997 differed from the usual, on the transformed scale, with red for wetter. Its sd grows in the gaps between the
# stations that reported that year. The dots mark every station in the fit, whether or not it did.

# %%
fit.map(["field"], time=1997, size=PIXELS)

# %% [markdown]
# ## Test at the left-out stations
#
# The rival weights each year's stations by one over their squared distance. It does not know about elevation, so we
# also give it a second try, on what is left after a straight line in elevation.


# %%
def inverse_distance(values):
    """Carry values from the rows of `train` to those of `test` in the same year."""
    east, north = (test[name].to_numpy()[:, None] - train[name].to_numpy() for name in ("lon", "lat"))
    squared = (east * np.cos(np.radians(39))) ** 2 + north**2
    weights = (test["year"].to_numpy()[:, None] == train["year"].to_numpy()) / np.maximum(squared, 1e-8)
    return weights @ values.to_numpy() / weights.sum(axis=1)


line = np.polynomial.Polynomial.fit(train["elevation"], train[RAIN], 1)
scores, measured = fit.predict(test).score(test), test[RAIN].to_numpy()
guesses = {
    "inverse distance": inverse_distance(train[RAIN]),
    "inverse distance with elevation": inverse_distance(train[RAIN] - line(train["elevation"]))
    + line(test["elevation"].to_numpy()),
    "spde_ar1": scores["mean"].to_numpy(),
}
errors = pd.DataFrame(guesses).sub(measured, axis=0)
print(pd.DataFrame({"RMSE (mm)": (errors**2).mean() ** 0.5, "MAE (mm)": errors.abs().mean()}).round())
print(f"The model's 90% intervals cover {scores['covered'].mean():.0%}. By terrain:")
terrain = np.where(test["lon"] > -104, "plains", "further west")
print(scores["covered"].groupby(terrain).mean().round(2).to_string())

figure, axes = plt.subplots(1, 3, figsize=(11, 4), sharex=True, sharey=True, layout="constrained")
for axis, (name, guess) in zip(axes, guesses.items(), strict=True):
    axis.plot(measured, guess, "o", ms=3, alpha=0.5, color="#0072B2")
    axis.axline((0, 0), slope=1, color="black", lw=1)
    axis.set(title=name, xlabel=f"measured {RAIN}", aspect="equal")
axes[0].set_ylabel(f"predicted {RAIN}")

# %% [markdown]
# The model clearly beats plain inverse distance. Once the rival knows about elevation, the model has the lower RMSE but
# about the same MAE, and the plot shows that it falls well short at the wettest stations.
#
# What it adds is intervals. They cover a little under 90% overall, being too narrow in the west and too wide on the
# plains: one spread serves all the station effects, though stations differ far more in the mountains.
#
# ## The answer
#
# `predict` takes any place inside the mesh. It needs no `site`: each row is then a new station.

# %%
places = pd.DataFrame(
    [("plains", -103.0, 39.0, 1400), ("foothills", -105.3, 39.5, 2300), ("high mountains", -107.6, 37.8, 3400)],
    columns=["place", "lon", "lat", "elevation"],
)
answer = fit.predict(places.assign(year=1997)).to_frame()
print("Precipitation in 1997 (mm), with 90% intervals")
print(places.join(answer[["median", "lower", "upper"]].round()))
plt.show()
