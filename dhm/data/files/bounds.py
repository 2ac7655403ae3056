"""Cells such as "<1" and ">100", read as a value at its bound, with that bound in a column beside it."""

import re

import pandas as pd

from dhm.data.files.options import Options, key
from dhm.errors import DataError

SIGNS = {"lower": re.compile(r"\s*[<≤]=?\s*(\S.*)"), "upper": re.compile(r"\s*(?:[>≥]=?\s*(\S.*)|(\d.*)\+\s*)")}


def _bounds(cells: pd.Series, side: str) -> pd.Series:
    """What follows the sign, or else nothing."""
    positions, distinct = pd.factorize(cells, use_na_sentinel=False)
    matches = (SIGNS[side].fullmatch(cell) if isinstance(cell, str) else None for cell in distinct)
    texts = pd.Series([found[found.lastindex or 0] if found else "" for found in matches], dtype=object)
    return texts.take(positions).set_axis(cells.index)


def with_bounds(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Each censored column without its signs, and followed by `<name>_lower` and `<name>_upper`."""
    frame = frame.copy(deep=False) if options.censored else frame
    for name in (name for name in options.censored if name in frame):
        cells = frame[name]
        for side in reversed(SIGNS):
            if key(column := f"{name}_{side}") in map(key, frame.columns):
                raise DataError(f"censored= would put the bounds of {name!r} in {column!r}, which it has. Use rename=.")
            frame.insert(list(frame.columns).index(name) + 1, column, bounds := _bounds(cells, side))
            if (given := (bounds != "").to_numpy()).any():
                frame[name] = frame[name].astype(object).mask(given, bounds.to_numpy())
    return frame


def at_their_values(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Once typed, each bound is exactly its value, whatever was made of its decimal mark or of missing codes."""
    pairs = [(name, f"{name}_{side}") for name in options.censored for side in SIGNS if name in frame]
    found = {column: frame[name].where(frame[column].notna().to_numpy()) for name, column in pairs if column in frame}
    return frame.assign(**found) if found else frame
