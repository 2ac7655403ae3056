"""What is asked of a user's nodes, triangles and points."""

import numpy as np
from numpy.typing import ArrayLike

from dhm.boundary.incoming import as_pandas
from dhm.errors import ModelError
from dhm.runtime.jit import Array, Index
from dhm.space.mesh.locator import side_lengths, signed_areas


def read_pairs(given: ArrayLike, what: str, sphere: bool, error: type[ValueError]) -> Array:
    """A fresh (n, 2) array of finite coordinates."""
    meaning = "longitude and latitude" if sphere else "x and y"
    try:
        pairs = np.array(as_pandas(given), dtype=float, order="C")
    except (TypeError, ValueError):
        raise error(f"{what} are not a table of numbers. Give two columns, {meaning}.") from None
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise error(f"{what} have the shape {pairs.shape}. Give a row for each, with two columns, {meaning}.")
    if (bad := ~np.isfinite(pairs).all(axis=1)).any():
        raise error(f"{what} have {pairs[bad.argmax()].tolist()} (row {bad.argmax()}). Give finite coordinates.")
    if sphere and (bad := (np.abs(pairs) > (360, 90)).any(axis=1)).any():
        raise error(
            f"{what} have {pairs[bad.argmax()].tolist()} (row {bad.argmax()}), but with sphere=True they are the "
            "longitude and then the latitude, in degrees. Check their order, or use sphere=False."
        )
    return pairs


def read_triangles(given: ArrayLike, count: int) -> Index:
    """A fresh (m, 3) array of node numbers that uses each of `count` nodes."""
    advice = "Give a row of three node numbers for each triangle."
    try:
        numbers = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError):
        raise ModelError(f"The mesh's triangles are not a table of numbers. {advice}") from None
    if numbers.ndim != 2 or numbers.shape[1] != 3 or not len(numbers):
        raise ModelError(f"The mesh's triangles have the shape {numbers.shape}. {advice}")
    if (bad := ~((numbers >= 0) & (numbers < count) & (numbers == np.floor(numbers)))).any():
        raise ModelError(
            f"The mesh's triangle {bad.any(axis=1).argmax()} has the node {numbers[bad][0]:g}. Use whole numbers from "
            f"0 to {count - 1}; if yours count from 1, subtract 1."
        )
    triangles = numbers.astype(np.int64)
    if (unused := np.bincount(triangles.ravel(), minlength=count) == 0).any():
        raise ModelError(f"The mesh's node {unused.argmax()} is in no triangle. Remove it, and renumber the others.")
    return triangles


def check_shapes(places: Array, triangles: Index) -> None:
    """Refuse flat triangles, cracks and folds. Triangles may run either way round."""
    from scipy.spatial import KDTree

    corners = places[triangles]
    areas = signed_areas(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0], corners[:, 0])
    longest = side_lengths(corners).max(axis=1)
    if (flat := np.abs(areas) <= 1e-10 * longest**2).any():
        raise ModelError(
            f"The mesh's triangle {flat.argmax()}, of the nodes {triangles[flat.argmax()].tolist()}, has no area: its "
            "corners are in a line. Remove it, or move a corner."
        )
    if twins := KDTree(places).query_pairs(1e-9 * longest.min()):
        first, second = min(twins)
        raise ModelError(
            f"The mesh's nodes {first} and {second} are at the same place, which would crack the field there. "
            "Merge them."
        )
    # With all triangles anticlockwise, neighbours run along their common edge in opposite directions.
    turned = np.where(areas[:, None] > 0, triangles, triangles[:, ::-1])
    arrows = (turned * len(places) + np.roll(turned, -1, axis=1)).ravel()
    order = np.argsort(arrows, kind="stable")
    if (repeats := np.flatnonzero(np.diff(arrows[order]) == 0)).size:
        first, second = order[repeats[0] : repeats[0] + 2] // 3
        raise ModelError(
            f"The mesh's triangles {first} and {second} overlap: they lie on the same side of an edge that they "
            "share. Remove one, or triangulate the nodes again."
        )
