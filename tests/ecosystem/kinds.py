"""The same rows in each kind of frame, made and compared by the libraries' own conversions."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import dhm

MAKERS = {
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
}
CLASSES = {"polars": pl.DataFrame, "lazy": pl.DataFrame, "arrow": pa.Table, "batch": pa.Table}

NOISE = dhm.families.Gaussian(sd=1)
TERMS = [dhm.Level(sd=0.3), dhm.Level(by="shop", sd=0.2, spread=3), dhm.Regression("price")]
MODEL = dhm.Model("y", TERMS, time="day", series="shop", family=NOISE)
PLAIN = dhm.Model("y", TERMS[:2], time="day", series="shop", family=NOISE)
AUTO = dhm.models.auto("y", time="day", series="shop", covariates=["price"])


def sales(days=32):
    """Three shops, with one value missing and one far out."""
    rng, day = np.random.default_rng(0), pd.date_range("2024-03-10", periods=days, unit="us").repeat(3)
    rows = pd.DataFrame({"day": day, "shop": ["York", "Bath", "Ely"] * days, "price": rng.uniform(1, 2, 3 * days)})
    rows["y"] = 30 + np.tile([0, 4, 9], days) - 3 * rows.price + rng.normal(size=3 * days)
    rows.loc[7, "y"], rows.loc[78, "y"] = np.nan, 60.0
    return rows


ROWS = sales()
PAST, NEW, PLAN = ROWS[:84], ROWS[84:87], ROWS[84:]


def same(found, expected, kind):
    """A result of this kind has the rows of the pandas one, with its index first."""
    assert isinstance(found, CLASSES[kind]) and isinstance(expected, pd.DataFrame)
    if any(expected.index.names):
        expected = expected.reset_index()
    elif expected.index.inferred_type == "string":
        expected = expected.reset_index(names="parameter")
    pair = [pd.DataFrame(each).reset_index(drop=True).astype(object) for each in (found.to_pandas(), expected)]
    pd.testing.assert_frame_equal(*(each.where(each.notna(), None) for each in pair), check_column_type=False)
