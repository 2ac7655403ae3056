# %% [markdown]
# # What will we sell, why, and how much should we stock?
#
# It is the end of November, and a planner has a file of daily sales from a chain of stores. She wants December's
# forecast, the reasons for it, what a price cut would bring, and the stock to order. Each answer takes a line or two.
#
# The file is **simulated**, so that we can check the answers. Sales peak on Saturdays and in summer, fall by 70% on
# Christmas Day and by half on Thanksgiving, and answer to price more in the south than in the north. One store closed
# in August. With a file of your own, skip this cell.

# %%
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dhm

QUICK = bool(os.environ.get("QUICK"))
STORES, FIRST = (4, "2024-11-01") if QUICK else (12, "2023-01-01")
PER_DOLLAR = {"north": -0.2, "south": -0.4}  # on the log scale

rng, days = np.random.default_rng(1), pd.date_range(FIRST, "2025-12-31")
t, store = np.indices((len(days), STORES)).reshape(2, -1)
world = pd.DataFrame({"day": days[t], "store": [f"store {i + 1}" for i in store]})
world["region"] = np.where(store % 2, "south", "north")
world["price"] = rng.choice([5.0, 4.5, 4.0], (len(days), STORES), p=[0.7, 0.15, 0.15])[t // 7, store]
thanksgiving = (days.month == 11) & (days.day_of_week == 3) & (days.day >= 22) & (days.day <= 28)
calendar = np.array([0.85, 0.85, 0.9, 1.0, 1.15, 1.35, 0.9])[days.day_of_week] * np.where(thanksgiving, 0.5, 1)
calendar *= np.exp(-0.15 * np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25))
calendar *= np.where(days.strftime("%m-%d") == "12-25", 0.3, 1) * rng.lognormal(0, 0.03, len(days))
world["usual"] = np.geomspace(200, 30, STORES)[store] * calendar[t]
world["expected"] = world["usual"] * np.exp(world["region"].map(PER_DOLLAR) * (world["price"] - 5))
world["sales"] = rng.poisson(world["expected"])
world = world[(world["store"] != f"store {STORES}") | (world["day"] < "2025-08-15")]
december = world[world["day"] >= "2025-12-01"]

folder = tempfile.TemporaryDirectory()
sales_file, prices_file = Path(folder.name) / "sales.csv", Path(folder.name) / "prices.csv"
world.drop(december.index)[["day", "store", "region", "price", "sales"]].to_csv(sales_file, index=False)
december[["day", "store", "region", "price"]].to_csv(prices_file, index=False)

# %% [markdown]
# ## Fit
#
# Name the columns. `models.auto` finds the seasons and the scale, and printing the fit says what it found.

# %%
model = dhm.models.auto("sales", time="day", series="store", groups="region", covariates="price", holidays="US")
fit = model.fit(dhm.read_table(sales_file, model=model), seed=1)
print(fit)

# %% [markdown]
# It warns of a store that has stopped selling. Left in, that store would add to every total, so we retire it.

# %%
fit = fit.retire(fit.series().query("status == 'dormant'"))

# %% [markdown]
# ## What will we sell?
#
# The forecast needs December's prices. It knows the holidays already.

# %%
plan = dhm.read_table(prices_file, time="day")
forecast = fit.forecast(31, future=plan)
forecast.aggregate().plot(history=60, actual=december)

# %% [markdown]
# The budget is by region and month. Sums keep the stores' joint uncertainty, which adding up their intervals would not.

# %%
budget = forecast.aggregate("region", periods="MS")
print(budget.to_frame().round({"mean": 0, "sd": 0}).to_string(index=False))

# %% [markdown]
# ## Why?
#
# The line is what would be sold on an average day at the usual price. Each bar adds to it or takes from it, and the dot
# is the forecast. `components()` gives the same as a table.

# %%
forecast.aggregate("region").plot_components()
print(forecast.components().groupby("component")["contribution"].sum().round())

# %% [markdown]
# ## How much does price matter?
#
# An effect is the relative change in sales for one more dollar. The truth is -18% in the north and -33% in the south.
# `fit.effects("holidays")` lists the holidays in the same way.

# %%
print(fit.effects("price", by="region").round(2))
fit.plot("effects", column="price", by="store")

# %% [markdown]
# ## What if the south cuts its prices by 50 cents?
#
# A scenario is the difference between two plans, with the same luck in both. It adds up like any forecast.

# %%
cut = plan.assign(price=plan["price"] - 0.5 * (plan["region"] == "south"))
uplift = fit.scenario(cut, baseline=plan).aggregate(cumulative=True)
uplift.plot()

# %% [markdown]
# ## How much should we stock?
#
# A delivery takes ten days, and a store should run out in only one such wait of twenty. So it needs the 95% quantile of
# ten days' demand. That is less than the sum of ten daily quantiles, since good and bad days offset each other.

# %%
demand = forecast.aggregate("store", cumulative=True).to_frame(quantiles=[0.95])
print(demand.loc[demand["day"] == "2025-12-10", ["store", "mean", "q0.95"]].round().to_string(index=False))

# %% [markdown]
# A region's lorry is split by each store's share of the month.

# %%
shares = forecast.aggregate(["region", "store"], periods="MS").shares("store", of="region").to_frame()
print(shares[["region", "store", "mean", "lower", "upper"]].round(3).to_string(index=False))
folder.cleanup()

# %% [markdown]
# ## From the shell
#
# The `dhm` command gives the same answers from a saved fit, and one page to send to a manager.
#
# ```sh
# dhm forecast sales.dhm --steps 31 --future prices.csv --by region --periods MS
# dhm forecast sales.dhm --steps 31 --future cut.csv --baseline prices.csv --total --cumulative
# dhm forecast sales.dhm --steps 10 --future prices.csv --periods 10 --quantiles 0.95
# dhm report sales.dhm --steps 31 --future prices.csv -o december.html
# ```
#
# ## The answer
#
# Since the sales are simulated, we know what December brings, and what the cut would add on average.

# %%
print(budget.score(december)[["region", "mean", "lower", "upper", "actual"]].round().to_string(index=False))
true = december.query("region == 'south'")["expected"].sum() * np.expm1(-0.5 * PER_DOLLAR["south"])
said = uplift.to_frame().iloc[-1]
print(
    f"The cut adds {said['mean']:,.0f} units ({said['lower']:,.0f} to {said['upper']:,.0f}). The truth is {true:,.0f}."
)
plt.show()
