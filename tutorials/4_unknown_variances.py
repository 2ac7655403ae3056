# %% [markdown]
# # How much does it matter that the variances are unknown?
#
# We forecast the investment of 11 US firms, from Grunfeld's yearly data for 1935-54, which ship with statsmodels.
# Nobody knows how fast a firm drifts, or how noisy a year is. `method="map"` takes the most probable sds as the truth,
# and a full posterior averages over them. When is the short cut safe?

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib import ticker
from statsmodels.datasets import grunfeld

import dhm
from dhm.priors import HalfNormal

QUICK = bool(os.environ.get("QUICK"))
FIRMS, LENGTHS, SAMPLING = (3, [4], {"draws": 40, "seed": 1}) if QUICK else (11, [4, 6, 10, 20], {"seed": 1})

INVEST = "investment (1947 $m)"
data = grunfeld.load_pandas().data.astype({"year": int}).rename(columns={"invest": INVEST})
data = data[data["firm"].isin(data["firm"].unique()[:FIRMS])]

figure, axis = plt.subplots(figsize=(8, 4.5), layout="constrained")
for _, rows in data.groupby("firm"):
    axis.plot(rows["year"], rows[INVEST], color="#0072B2", lw=1)
axis.set(title="One line for each firm", xlabel="year", ylabel=INVEST, yscale="log", xticks=range(1935, 1956, 5))
axis.yaxis.set_major_formatter("{x:,.0f}")

# %% [markdown]
# ## Get the model right first
#
# No care over the variances mends a wrong model, and `map` is quick enough to try several. Start with a shared trend,
# and a level that drifts for each firm. The diagnostics give a next step for each complaint. They complain only of
# what is both large and well beyond chance, so on a short history `ok` can mean that there is too little to tell.


# %%
def model(*terms, transform="log"):
    return dhm.Model(INVEST, terms, time="year", series="firm", transform=transform)


print(model(dhm.Trend(), dhm.Level(by="firm"), transform=None).fit(data, "map").diagnostics())

# %% [markdown]
# The errors have heavy tails, because large firms make large errors. So take logs. Could each firm then keep a fixed
# distance from the trend?

# %%
print(model(dhm.Trend(), dhm.Intercept(by="firm")).fit(data, "map").diagnostics())

# %% [markdown]
# No: a firm above its forecast stays above it. We keep the logs and the drifting levels.
#
# ## The full posterior
#
# The default method draws from it, and warns if its own checks fail. In the summary, `lower` and `upper` bound a 90%
# interval, `ess` is the effective number of draws, and `rhat` should be under 1.01. On the log scale, an sd of 0.1 is
# about 10% a year.

# %%
vague = model(dhm.Trend(), dhm.Level(by="firm"))
fit = vague.fit(data, **SAMPLING)
print(fit.method, fit.summary().round(3), fit.diagnostics(), sep="\n")

# %% [markdown]
# That was importance sampling. For a second opinion, ask for Markov chains. Their traces should overlap and not drift.
# A flat stretch is a run of refused jumps, and `ess` allows for it. Had either sampler raised an `InferenceWarning`, we
# would ask for more `draws`, or drop a term that the data cannot tell from another.

# %%
chains = vague.fit(data, "gibbs", **SAMPLING)
chains.plot("trace")
means = {"map": vague.fit(data, "map"), "laplace": fit, "gibbs": chains}
print(pd.DataFrame({name: each.summary()["mean"] for name, each in means.items()}).round(3))

# %% [markdown]
# ## Priors
#
# An sd that we leave out gets a weak prior, scaled to the data. Twenty years narrow all of those but the prior of
# `trend.slope_sd`. Six years say almost nothing about it: its posterior is nearly its prior.

# %%
early = data[data["year"] <= 1940]
short = vague.fit(early, **SAMPLING)
for name, prior in short.priors.items():
    print(f"{name:20}{prior}")
print(short.diagnostics())
short.plot("priors").suptitle("Six years, with default priors (sds of log investment)")

# %% [markdown]
# The default for `trend.sd` is scaled to the spread of all the data, which is mostly the firms' differences in size. It
# lets all the firms' investment double or halve in an ordinary year, and we do not believe that. A boom or slump of 20%
# is plausible, and so is a change of a point or two in the growth rate. A number in place of a prior would fix the sd.

# %%
informed = model(dhm.Trend(sd=HalfNormal(0.2), slope_sd=HalfNormal(0.02)), dhm.Level(by="firm"))
for name, each in {"default": short, "informed": informed.fit(early, **SAMPLING)}.items():
    row = each.forecast(5).to_frame().query("firm == 'General Motors'").iloc[-1]
    print(f"General Motors in 1945, {name} priors: {row['median']:.0f}, from {row['lower']:.0f} to {row['upper']:.0f}")

# %% [markdown]
# ## Map against the full posterior
#
# Fit the first few years both ways, under both priors, and compare the widths of the 90% intervals five years ahead.

# %%
widths = []
for years in LENGTHS:
    for priors, each in {"default": vague, "informed": informed}.items():
        rows = data[data["year"] < 1935 + years]
        for method, fitted in {"map": each.fit(rows, "map"), "full": each.fit(rows, **SAMPLING)}.items():
            last = fitted.forecast(5).to_frame().query("year == year.max()")
            factor = (last["upper"] / last["lower"]).median()
            widths.append({"years": years, "priors": priors, "method": method, "factor": factor})
widths = pd.DataFrame(widths).pivot(index="years", columns=["priors", "method"], values="factor")
print("Upper end over lower end, for the median firm", widths.round(1), sep="\n")

figure, axis = plt.subplots(figsize=(8, 4.5), layout="constrained")
for (priors, method), factor in widths.items():
    colour, line = {"default": "#D55E00", "informed": "#0072B2"}[priors], {"map": "o--", "full": "o-"}[method]
    axis.plot(factor, line, color=colour, label=f"{priors} priors, {method}")
axis.set(xlabel="years of data", ylabel="upper end ÷ lower end", yscale="log", xticks=LENGTHS)
axis.set_title("Width of the 90% interval five years ahead")
axis.yaxis.set_major_formatter("{x:,.0f}")
axis.legend(handlelength=4)

# %% [markdown]
# ## The answer
#
# `map` is narrower than the full posterior in every case. The gap is large when few periods inform a shared sd and its
# prior is weak, and small with twenty years and informed priors. On a short history the prior matters even more than
# the method, and its narrower intervals are only as good as the belief behind it. So explore with `map`, give priors
# where the diagnostics ask for them, and report the full posterior.

# %%
figure = informed.fit(data, **SAMPLING).forecast(5).plot(series=["General Motors", "General Electric"])
for axis in figure.axes:
    axis.set_yscale("log")
    axis.yaxis.set(major_locator=ticker.LogLocator(subs=(1, 2, 5)), minor_locator=ticker.NullLocator())
    axis.yaxis.set_major_formatter("{x:,.0f}")
plt.show()
