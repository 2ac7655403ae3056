"""From readings to the data of an extreme-value model: block maxima for a GEV, and cluster peaks for a GPD."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dhm.arguments import is_number
from dhm.boundary.calls import framed
from dhm.data.frames import Field
from dhm.data.time.daily import Blocks, Daily
from dhm.errors import ModelError
from dhm.runtime.jit import Array, Index

__all__ = ["block_maxima", "exceedances"]


@framed
def block_maxima(
    data: pd.DataFrame,
    value: str,
    *,
    time: str,
    series: str | list[str] | None = None,
    block: str = "year",
    start_month: int | None = None,
    months: Iterable[int] | None = None,
    complete: float = 0.9,
) -> pd.DataFrame:
    """The largest value of each series in each calendar block.

    Parameters
    ----------
    data : DataFrame
        Daily or more frequent readings, in any order, with at most one row for each series and time. A time with NaN
        and a time with no row are both missing.
    value, time : str
        The columns of numbers and of dates. A time with a zone belongs to its local date.
    series : str or list of str, optional
        The columns that identify a series.
    block : {"year", "season", "quarter", "month"}
        Seasons are quarters that start in December.
    start_month : int, optional
        The month in which the year starts, such as 10 for a water year. A year is named for the one in which it ends.
    months : list of int, optional
        Use only these months, such as [6, 7, 8]. For a winter that spans New Year, set `start_month` too.
    complete : float, default 0.9
        The share of a block's days, in those months, that must be observed for it to count as complete. A day
        with only some of its usual readings counts in part.

    Returns
    -------
    DataFrame
        A row for each series and block with any observed day. It has the `series` columns; the block's time, in a
        column named as `block` is (whole years, or Periods); the maximum under `value`; its first date under `time`,
        with the local time if days have several readings; `days`, the number observed; `complete`; and every other
        column that is constant within each series. An incomplete block's maximum tends to be too low, so most fits
        should leave those rows out.

    Examples
    --------
    >>> daily = pd.DataFrame({"day": pd.date_range("2021", "2022-12-31"), "rain": 0.0})
    >>> daily.loc[[10, 11, 400], "rain"] = [30.0, 42.0, 25.0]
    >>> dhm.extremes.block_maxima(daily, "rain", time="day")["rain"].tolist()
    [42.0, 25.0]
    """
    daily = Daily(data, value, time, series, Blocks.of(block, start_month, months), complete)
    return daily.table(_peaks(daily.y, daily.cell), True, {})


@framed
def exceedances(
    data: pd.DataFrame,
    value: str,
    *,
    time: str,
    series: str | list[str] | None = None,
    threshold: float | str | None = None,
    quantile: float | None = None,
    run: int = 1,
    block: str = "year",
    start_month: int | None = None,
    months: Iterable[int] | None = None,
    complete: float = 0.9,
) -> pd.DataFrame:
    """The peak of each cluster of readings above a threshold.

    Parameters
    ----------
    data, value, time, series, block, start_month, months, complete
        As in `block_maxima`.
    threshold : float or str, optional
        One number, or a column. A reading exceeds it if its value is strictly greater.
    quantile : float, optional
        In place of `threshold`: each series' own quantile of its readings, dry ones included.
    run : int, default 1
        A cluster ends after this many calendar days with no exceedance, whether they were observed or missing. With 0,
        every exceedance is kept.

    Returns
    -------
    DataFrame
        A row for each cluster, in the block of its peak, with the columns of `block_maxima`, `threshold`, and `size`,
        the cluster's number of exceedances. An observed block with no peak has one row, with a NaN value and a `size`
        of 0. `days`, `complete` and `block_share`, the share of it that was observed, describe the block. A series'
        rate is its number of peaks over the sum of its blocks' shares, so a part year counts in part.

    Examples
    --------
    >>> daily = pd.DataFrame({"day": pd.date_range("2021", "2022-12-31"), "rain": 0.0})
    >>> daily.loc[[10, 11, 400], "rain"] = [30.0, 42.0, 25.0]
    >>> dhm.extremes.exceedances(daily, "rain", time="day", threshold=20)["rain"].tolist()
    [42.0, 25.0]
    """
    if not (is_number(run) and run >= 0 and run % 1 == 0):
        raise ModelError(f"run is {run!r}. Give the whole number of quiet days that ends a cluster, or 0.")
    daily = Daily(data, value, time, series, Blocks.of(block, start_month, months), complete)
    limits = _thresholds(daily, threshold, quantile)
    over = np.flatnonzero(daily.y > limits)
    opens = np.ones(over.size, bool)
    opens[1:] = (np.diff(daily.series[over]) != 0) | (np.diff(daily.day[over]) > run) | (run == 0)
    cluster = np.cumsum(opens) - 1
    peaks, sizes = over[_peaks(daily.y[over], cluster)], np.zeros(daily.y.size, np.int64)
    sizes[peaks] = np.bincount(cluster)
    at = np.sort(np.concatenate([peaks, np.delete(daily.starts, daily.cell[peaks])]))
    extra = {"threshold": limits[at], "size": sizes[at], "block_share": daily.shares[daily.cell[at]]}
    return daily.table(at, sizes[at] > 0, extra)


def _peaks(y: Array, runs: Index) -> Index:
    """The position of the first largest value in each run of equal codes."""
    return np.lexsort((-y, runs))[np.flatnonzero(np.diff(runs, prepend=-1))]


def _thresholds(daily: Daily, threshold: Any, quantile: float | None) -> Array:
    """For each reading."""
    if (threshold is None) == (quantile is None):
        raise ModelError("Give one of threshold and quantile, such as threshold=25.0 or quantile=0.98.")
    if quantile is not None:
        if not (is_number(quantile) and 0 < quantile < 1):
            raise ModelError(f"quantile is {quantile!r}. Give a number between 0 and 1, such as 0.98.")
        return pd.Series(daily.y).groupby(daily.series).transform("quantile", quantile).to_numpy()
    if is_number(threshold):
        return np.full(daily.y.size, float(threshold))
    if not isinstance(threshold, str):
        raise ModelError(f"threshold is {threshold!r}. Give a number, or a column's name.")
    field = Field(daily.frame, threshold)
    limits = field.numbers()
    missing = np.zeros(limits.size, bool)
    missing[daily.rows] = np.isnan(limits[daily.rows])
    if missing.any():
        raise field.fault(missing, "but every observed day needs a threshold. Fill it in, or drop the row.")
    return limits[daily.rows]
