"""A covariate surface, such as a frame of elevations, read off at the places of a map."""

from typing import Any

import numpy as np
import pandas as pd

from dhm.data.frames import Field
from dhm.errors import DataError
from dhm.runtime.jit import Array


def _distinct(surface: pd.DataFrame, coords: list[str], name: str, numeric: bool) -> pd.DataFrame:
    """The columns x, y and value, with a row for each place."""
    x, y, field = *(Field(surface, each) for each in coords), Field(surface, name)
    table = pd.DataFrame(
        {"x": x.numbers(), "y": y.numbers(), "value": field.numbers() if numeric else field.values.array}
    )
    if (bad := table[["x", "y"]].isna().any(axis=1).to_numpy()).any():
        raise DataError(
            f"The surface of {name!r} has no coordinates in row {surface.index[bad.argmax()]}. Drop the row."
        )
    table = table.drop_duplicates()
    if (twice := table.duplicated(["x", "y"])).any():
        where = ", ".join(f"{each}={value:g}" for each, value in zip(coords, table[twice].iloc[0], strict=False))
        raise DataError(f"The surface has several values of {name!r} at {where}. Keep one for each place.")
    return table


def read_off(surface: pd.DataFrame, name: str, places: pd.DataFrame, sphere: bool, numeric: bool) -> Any:
    """Its column `name` at some places, whose two columns it also has. Beyond it, or beside a gap, that is missing.

    Numbers are bilinear on a full grid, and otherwise linear on triangles. Labels are the nearest point's.
    """
    from scipy import interpolate, spatial

    table, at = _distinct(surface, list(places.columns), name, numeric), places.to_numpy(float, copy=True)
    if sphere:
        # Both are put within half a turn of the map's middle.
        middle = np.degrees(np.angle(np.exp(1j * np.radians(at[:, 0])).mean()))
        table["x"] -= 360 * np.round((table["x"] - middle) / 360)
        table, at[:, 0] = table.drop_duplicates(["x", "y"]), at[:, 0] - 360 * np.round((at[:, 0] - middle) / 360)
    known = table[["x", "y"]].to_numpy()
    if len(known) < 3 or np.linalg.matrix_rank(known - known[0]) < 2:
        raise DataError(f"The surface of {name!r} spans no area. Give at least three places that are not in line.")
    values, axes = table["value"].to_numpy(float) if numeric else np.zeros(len(table)), [*map(np.unique, known.T)]
    found: Array
    if axes[0].size * axes[1].size == len(known):
        grid = values[np.lexsort(known.T[::-1])].reshape(axes[0].size, -1)
        ends = np.clip(at, known.min(axis=0), known.max(axis=0))
        at = np.where(np.abs(at - ends) < 1e-9 * np.ptp(known, axis=0), ends, at)  # outside only by rounding
        found = interpolate.RegularGridInterpolator(axes, grid, bounds_error=False)(at)
    else:
        found = interpolate.LinearNDInterpolator(known, values)(at)
    if numeric:
        return found
    return table["value"].array.take(np.where(np.isnan(found), -1, spatial.KDTree(known).query(at)[1]), allow_fill=True)
