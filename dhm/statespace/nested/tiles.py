"""A panel's rows, laid out so that eight groups can be filtered side by side.

A *cell* is the groups that have the same shared units, as the shops of one region do. Each cell's groups are dealt into
*octets*. An octet has a *step* for each period, or several if some group has several rows in one.

Shared channels with the same coefficient in every row act only through their sum, as a region's level and the nation's
do. Each such *class* of channels is one signal to a cell. A cell's *coordinates* are its responses, its constant
signals and then, period by period, its other signals.
"""

from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index
from dhm.runtime.vectors import DOUBLES
from dhm.statespace.system.equations import Layout, Rows
from dhm.statespace.system.observations import ObservationSet, sort_by

# A place holds the class of its row's noise, or this, or `EMPTY` - 1 - the target of its question.
EMPTY = -1

Channel = tuple[int, int]  # a shared block, and one of its channels
Classes = tuple[tuple[Channel, ...], ...]


class Seats(NamedTuple):
    """Where each row goes. It does not depend on the rows' values or coefficients."""

    units: Index  # (cells, blocks): each cell's shared units
    cell: Index  # (octets,)
    layers: int  # the steps in a period
    place: Index  # (rows,): in the flattened `code`
    code: Index  # (octets, steps, 8)

    @classmethod
    def of(cls, obs: ObservationSet) -> "Seats | None":
        """None if a group moves between shared units, or if most places would be empty."""
        (rows, target), periods = obs.merged, obs.end - obs.begin
        group = rows.unit[:, 0].astype(np.intp)
        counts, unit = np.bincount(group), np.zeros((obs.n_units[0], len(obs.n_units)), np.int32)
        present, varied = np.flatnonzero(counts), [b for b, n in enumerate(obs.n_units) if b and n > 1]
        for b in varied:
            unit[group, b] = rows.unit[:, b]
            if (unit[:, b].take(group) != rows.unit[:, b]).any():
                return None
        order = present[sort_by(*unit[present][:, varied].T, -counts[present])]
        first = np.flatnonzero(np.append(True, (unit[order[1:]] != unit[order[:-1]]).any(axis=1)))
        sizes = np.append(first[1:], order.size) - first
        octets = -(-sizes // DOUBLES)
        seat = np.zeros(obs.n_units[0], np.intp)
        seat[order] = np.arange(order.size) + (DOUBLES * (octets.cumsum() - octets) - first).repeat(sizes)
        room, most = int(octets.sum()) * periods * DOUBLES, 20 * target.size + 10_000
        if room > most:
            return None
        place = (seat // DOUBLES * (periods * DOUBLES) + seat % DOUBLES).take(group)
        place += (rows.t - np.intp(obs.begin)) * DOUBLES
        if (layers := int(np.bincount(place).max())) * room > most:
            return None
        if layers > 1:
            by_place, layer = sort_by(place), np.empty_like(place)
            layer[by_place] = np.arange(place.size) - place[by_place].searchsorted(place[by_place])
            place = (place // DOUBLES * layers + layer) * DOUBLES + place % DOUBLES
        code = np.full(room * layers, EMPTY, np.int32)
        code[place] = rows.noise if obs.asked is None else np.where(target < 0, rows.noise, EMPTY - 1 - target)
        cell = np.arange(first.size).repeat(octets)
        return cls(unit[order[first]], cell, layers, place, code.reshape(cell.size, -1, DOUBLES))


class Tiles(NamedTuple):
    """The rows, as the kernel reads them."""

    x: Array  # (planes, octets, steps, 8): each response, then each distinct column of coefficients
    code: Index
    cell: Index
    alike: Index  # (octets,): whether each differs from the one before in nothing but its values
    own: Index  # the plane of each local channel
    inputs: Index  # the plane of each response, then of each constant class, then of each other class
    responses: int
    constant: int  # how many of the inputs have one coordinate, and not one for each period
    layers: int

    @property
    def coordinates(self) -> int:
        """How many a cell has."""
        return self.constant + (self.inputs.size - self.constant) * (self.x.shape[2] // self.layers)


def tiled(obs: ObservationSet, seats: Seats) -> tuple[Tiles, Classes]:
    """The rows in their seats, and the classes of shared channels in the order of the inputs."""
    rows, layout, y = obs.merged[0], obs.layout, obs.rows.y.reshape(len(obs.rows.y), -1)
    distinct, plane = _distinct_columns(rows)
    q, classes = y.shape[1], _classes(layout, plane)
    x = np.zeros((q + len(distinct), seats.code.size))
    for own, values in zip(x, (*y.T, *distinct), strict=True):
        own[seats.place[: values.size]] = values
    x, kind = x.reshape(-1, *seats.code.shape), np.maximum(seats.code, EMPTY)
    alike = np.append(False, (seats.cell[1:] == seats.cell[:-1]) & (kind[1:] == kind[:-1]).all(axis=(1, 2)))
    for own in x[q:] if alike.any() else ():
        alike[1:] &= (own[1:] == own[:-1]).all(axis=(1, 2))
    inputs = [*range(q), *(q + plane[layout.channels[b] + c] for (b, c), *_ in classes)]
    constant = q + sum(own[-1][0] <= layout.constant for own in classes)
    planes = (q + np.array(plane[: layout.channels[1]], np.int64), np.array(inputs))
    return Tiles(x, seats.code, seats.cell, alike, *planes, q, constant, seats.layers), classes


def _distinct_columns(rows: Rows) -> tuple[list[Array], list[int]]:
    """The columns of coefficients that differ, and which of those each channel has."""
    distinct: list[Array] = []
    seen: dict[bytes, list[int]] = {}
    plane = []
    for column in np.ascontiguousarray(rows.x.T):
        candidates = seen.setdefault(column.sum().tobytes(), [])
        if (found := next((j for j in candidates if (distinct[j] == column).all()), None)) is None:
            candidates.append(found := len(distinct))
            distinct.append(column)
        plane.append(found)
    return distinct, plane


def _classes(layout: Layout, plane: list[int]) -> Classes:
    """Each has at most one channel of a block. The constant ones come first."""
    found: dict[tuple[int, int], list[Channel]] = {}
    for b in range(1, len(layout.F)):
        own = plane[layout.channels[b] : layout.channels[b + 1]]
        for c, j in enumerate(own):
            found.setdefault((j, own[:c].count(j)), []).append((b, c))
    return tuple(sorted(map(tuple, found.values()), key=lambda channels: channels[-1][0] > layout.constant))
