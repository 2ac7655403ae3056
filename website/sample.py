"""Write docs/sales.csv, the simulated file that the manual's examples read: `python website/sample.py`."""

from pathlib import Path

import numpy as np
import pandas as pd

# Each store's region, its sales on an average day, and its first day.
STORES = {
    "Albany": ("north", 120, "2024-01-01"),
    "Boston": ("north", 200, "2024-01-01"),
    "Dallas": ("south", 160, "2024-01-01"),
    "Tampa": ("south", 60, "2024-01-01"),
    "Waco": ("south", 40, "2025-09-01"),
}
PER_DOLLAR = {"north": -0.2, "south": -0.4}  # on the log scale
WEEKDAYS = np.array([0.85, 0.85, 0.9, 1.0, 1.15, 1.35, 0.9])
HOLIDAYS = {"2024-11-28": 0.5, "2024-12-25": 0.3, "2025-11-27": 0.5}


def sales() -> pd.DataFrame:
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", "2025-11-30")
    shared = WEEKDAYS[days.day_of_week] * np.exp(-0.15 * np.cos(2 * np.pi * days.day_of_year.to_numpy() / 365.25))
    shared *= [HOLIDAYS.get(day, 1) for day in days.strftime("%Y-%m-%d")] * rng.lognormal(0, 0.03, len(days))
    stores = []
    for store, (region, size, opened) in STORES.items():
        price = rng.choice([5.0, 4.5, 4.0], len(days) // 7, p=[0.7, 0.15, 0.15]).repeat(7)
        sold = rng.poisson(size * shared * np.exp(PER_DOLLAR[region] * (price - 5)))
        rows = pd.DataFrame({"day": days, "store": store, "region": region, "price": price, "sales": sold})
        stores.append(rows[days >= opened])
    return pd.concat(stores).sort_values(["day", "store"])


if __name__ == "__main__":
    sales().to_csv(Path(__file__).parents[1] / "docs" / "sales.csv", index=False)
