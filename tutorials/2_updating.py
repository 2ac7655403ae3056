# %% [markdown]
# # What if a bad reading arrives?
#
# Each month, 20 weather stations report their mean maximum temperature, and a job takes the readings in and forecasts
# the next month. One day a reading will be wrong, or a station will move. Will we notice, and what is acting worth?
#
# The readings are real, but they come with no log of faults. So we plant two, both **simulated**: Boulder reports April
# 1992 in Fahrenheit, and in July 1992 Durango moves uphill, to a site 6 °C colder.

# %%
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import dhm

QUICK = bool(os.environ.get("QUICK"))
FIRST, LAST = ("1989", "1992-08") if QUICK else ("1974", "1993-12")

TMAX = "tmax (°C)"
data = dhm.datasets.load("colorado_monthly").rename(columns={"tmax": TMAX})
fullest = data.groupby("site")[TMAX].count().nlargest(20).index
data = data[data["site"].isin(fullest) & data["month"].between(FIRST, LAST)].copy()
slip = (data["name"] == "BOULDER") & (data["month"] == "1992-04")
data.loc[slip, TMAX] = data.loc[slip, TMAX] * 1.8 + 32
data.loc[(data["name"] == "DURANGO") & (data["month"] >= "1992-07"), TMAX] -= 6
past, arriving = data[data["month"] < "1992"], data[data["month"] >= "1992"]

# %% [markdown]
# ## Fit once, and save
#
# The model is that of tutorial 1. A `map` fit learns its sds again each time that the history has grown by a
# quarter. A full posterior learns them at every update.

# %%
terms = [
    dhm.Level(),
    dhm.Seasonal(12, 3, sd=0),
    dhm.AR(),
    dhm.Level(by="name"),
    dhm.Seasonal(12, 2, sd=0, by="name"),
]
first = dhm.Model(TMAX, terms, time="month", series="name").fit(past, method="map")
folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "colorado.dhm"
first.save(path)
print(f"{path.name} has {path.stat().st_size / 1000:.0f} kB.")

# %% [markdown]
# ## Every month
#
# The job loads the fit, updates it, looks for surprises, and saves it. `monitor` weighs each station's latest errors
# for and against a bias, and speaks when the odds pass 100 to 1. It cannot know the cause. So an alert only makes us
# ask the station, and `REPLIES` stands for what we hear back. There are two remedies:
#
# - `ignore` makes a value missing.
# - `add_break` lets a term jump, so that the station's level is learned afresh.
#
# A fit never changes: each of these returns a new one.

# %%
REPLIES = {"BOULDER": ("bad reading", "1992-04"), "DURANGO": ("moved", "1992-07")}


def intervene(fit, name, reply, month):
    if reply == "moved":
        return fit.add_break("level[name]", month, groups=[name])
    return fit.ignore(pd.DataFrame({"month": [pd.Timestamp(month)], "name": [name]}))


unasked, alerts, watched = dict(REPLIES), [], []
for month, rows in arriving.groupby("month"):
    fit = dhm.load(path)
    watched.append(fit.forecast(1).score(rows))  # last month's forecast, against what has come
    fit = fit.update(rows)
    found = fit.monitor(periods=6)
    alerts += [{"raised": month, **alert} for alert in found.to_dict("records")]
    for name in found["name"]:
        if name in unasked and month >= pd.Timestamp(unasked[name][1]):
            fit = intervene(fit, name, *unasked.pop(name))
    fit.save(path)
alerts = pd.DataFrame(alerts).drop_duplicates(["month", "name"])
print(alerts.to_string(index=False, float_format="{:.1f}".format))

# %% [markdown]
# Both faults raise an alert in the month that they happen. Durango's only just does, with `log_odds` barely over
# log(100) = 4.6, and it had help from a July that was cool anyway. The other alerts are in the real readings: cold
# spells in two winters, each seen at more than one station. The monitor judges stations one by one, and calls a
# surprise a `shift` if it lasts a few months. So do not act on its verdict alone.
#
# ## With nobody watching
#
# Now take in the same readings, and never intervene.

# %%
fit, unwatched = first, []
for _, rows in arriving.groupby("month"):
    unwatched.append(fit.forecast(1).score(rows))
    fit = fit.update(rows)
scores = pd.concat([pd.concat(watched).assign(job="watched"), pd.concat(unwatched).assign(job="unwatched")])

COLOURS = {"unwatched": "#D55E00", "watched": "#0072B2"}
figure, axes = plt.subplots(2, figsize=(9, 6.5), sharex=True, layout="constrained")
for axis, (name, (reply, month)) in zip(axes, REPLIES.items(), strict=True):
    for job, rows in scores[scores["name"] == name].groupby("job"):
        axis.fill_between(rows["month"], rows["lower"], rows["upper"], color=COLOURS[job], alpha=0.15, lw=0)
        axis.plot(rows["month"], rows["median"], color=COLOURS[job], label=job)
    axis.plot(rows["month"], rows["actual"], "k.", label="reported")
    axis.axvline(pd.Timestamp(month), color="0.5", ls=":", label="fault")
    axis.set(title=f"{name}: {reply} (simulated)", ylabel=TMAX)
axes[1].set_xlabel("month")
axes[0].legend(title="One month ahead, with 90% intervals", ncols=2)

# %% [markdown]
# The stations' own levels show why. Unwatched, the model believes part of the bad reading and forgets it slowly, and
# it follows the move as slowly.

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
for job, final in {"unwatched": fit, "watched": dhm.load(path)}.items():
    levels = final.states("level[name]", kind="filtered").query("month >= '1991'")
    for axis, name in zip(axes, REPLIES, strict=True):
        rows = levels[levels["name"] == name]
        axis.fill_between(rows["month"], rows["lower"], rows["upper"], color=COLOURS[job], alpha=0.15, lw=0)
        axis.plot(rows["month"], rows["mean"], color=COLOURS[job], label=job)
        axis.set(title=f"{name} (simulated fault)", xlabel="month", ylabel="level above the shared one (°C)")
        axis.tick_params("x", rotation=30)
axes[1].legend(title="Filtered, with 90% intervals", loc="lower left")
folder.cleanup()

# %% [markdown]
# ## From the shell
#
# The `dhm` command reads and writes the same files, so a scheduler can run the routine part. `dhm update` locks the
# file, and refuses rows that it has already taken in. `dhm.storage.update(path, rows)` does the same from Python.
#
# ```sh
# dhm update colorado.dhm this_month.csv
# dhm forecast colorado.dhm --steps 12 > forecast.csv
# ```
#
# ## The answer
#
# We noticed both faults at once, among a dozen other alerts. Acting on them cuts the later errors by about 40% at
# Boulder and 60% at Durango, and hardly touches the rest.

# %%
after = scores[scores["month"] > "1992-07"]
station = after["name"].where(after["name"].isin(list(REPLIES)), "the others")
print("Mean absolute error after July 1992 (°C)")
print(after["error"].abs().groupby([station, after["job"]]).mean().unstack().round(2))
plt.show()
