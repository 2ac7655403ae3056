"""Real data that ship with dhm.

They are US government observations (NOAA cooperative stations and USDA SNOTEL), compiled at NCAR by D. Nychka and
others, as distributed in the R package fields 14.1 (`COmonthlyMet`).
"""

from importlib import resources

import pandas as pd

from dhm.data.frames import suggestion
from dhm.errors import DataError

__all__ = ["load"]

_NAMES = ["colorado_monthly", "colorado_yearly", "colorado_sites"]


def _read(file: str) -> pd.DataFrame:
    with (resources.files(__name__) / file).open("rb") as source:
        return pd.read_csv(source, dtype={"site": str}, compression="gzip" if file.endswith(".gz") else None)


def load(name: str = "colorado_monthly") -> pd.DataFrame:
    """A bundled data set, as a long frame. Each has `site`, `lon`, `lat`, `elevation` (m) and `name`.

    Parameters
    ----------
    name : str
        "colorado_monthly": 142 weather stations by `month`, 1974-1993, with `tmax` and `tmin` (means of the daily
        extremes, in degrees C) and `ppt` (mm). "colorado_yearly": 329 stations by `year`, 1968-1997, with `ppt` and
        `wettest_month` (mm). "colorado_sites": the stations alone.

    Examples
    --------
    >>> sorted(dhm.datasets.load("colorado_sites").columns)
    ['elevation', 'lat', 'lon', 'name', 'site']
    """
    if name not in _NAMES:
        raise DataError(f"There is no data set {name!r}. {suggestion(name, _NAMES)}")
    sites = _read("colorado_sites.csv")
    if name == "colorado_sites":
        return sites
    frame = _read(f"{name}.csv.gz").merge(sites, on="site", how="left")
    return frame.assign(month=pd.to_datetime(frame["month"], format="%Y-%m")) if "month" in frame else frame
