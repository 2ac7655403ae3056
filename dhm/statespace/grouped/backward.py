"""The grouped smoother: the windows in reverse, each telling the one before what the later data said.

What they said of each group is a score r (groups, p, columns) and an information N (groups, p, p). Given the signals,
a state with the filtered moments m and P has the smoothed moments m + P r and P - P N P.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dhm.runtime.jit import Array, Index
from dhm.runtime.lanes import in_lanes
from dhm.runtime.machine import in_parallel
from dhm.statespace.grouped.smoother import Columns, Slopes, smooth_columns
from dhm.statespace.grouped.state import principal_directions, times
from dhm.statespace.grouped.step import Step, shards
from dhm.statespace.system.equations import KrigingLoadings

NO_SLOPES = Slopes(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))


class MomentBuffers(NamedTuple):
    """Where answers are collected. A target made of several rows is `summed`; one row's may be `squash`ed."""

    answers: Array  # (targets, 2): mean and variance; or (targets, 1 + draws)
    summed: bool
    squash: bool
    kriged: tuple[KrigingLoadings, ...] = ()  # on constant blocks, and only if `summed`


class Backward:
    """One pass back over the steps, which yields each one's smoothed vector as columns.

    With a generator, the columns after the mean are `draws` random departures. Without, they are a covariance root.
    """

    def __init__(
        self,
        V: Array,
        sheet: MomentBuffers | None = None,
        rng: np.random.Generator | None = None,
        weight: float = 1.0,
        slopes: Slopes = NO_SLOPES,
    ) -> None:
        self.V, self.sheet, self.rng, self.weight, self.slopes = V, sheet, rng, weight, slopes

    def over(self, steps: list[tuple[Step, Array | None]], groups_too: bool = True) -> Iterator[tuple[Step, Array]]:
        """`steps` pairs each with the rotation that shortened its z. The first's groups may be left unsmoothed."""
        last = steps[-1][0]
        r, N = np.zeros((*last.before.m.shape, 0)), np.zeros_like(last.before.P)
        z: Array | None = None
        for position in reversed(range(len(steps))):
            step, rotation = steps[position]
            if z is None and self.rng is None:
                columns = np.column_stack([step.mean, step.root])
            else:
                columns = step.root @ (self._fresh(step.prior.size, 1) if z is None else z)
                columns[:, 0] += step.mean
            yield step, columns
            if position or groups_too:
                r = self._smooth_groups(step, columns, r, N, position > 0)
            if position:
                z = columns[: step.before.rank]
                if self.rng is None:
                    z, r = _shortened(z, r, step.before.P)
                if rotation is not None:
                    z = rotation @ self._completed(z, len(rotation))

    def _fresh(self, rows: int, width: int) -> Array:
        """Columns for standard normals that no later data bear on, beside `width` columns already in use."""
        if self.rng is None or self.sheet is None:
            return np.eye(rows, width + rows, k=width)
        columns = self.rng.standard_normal((rows, self.sheet.answers.shape[1]))
        columns[:, 0] = 0.0
        return columns

    def _completed(self, z: Array, size: int) -> Array:
        """z with the directions that compression dropped put back."""
        dropped = self._fresh(size - len(z), z.shape[1])
        return np.vstack([np.pad(z, ((0, 0), (0, dropped.shape[1] - z.shape[1]))), dropped])

    def _smooth_groups(self, step: Step, columns: Array, r: Array, N: Array, earlier: bool) -> Array:
        before, window, width = step.before, step.window, columns.shape[1]
        start = times(before.L, columns[: before.L.shape[2], : width if before.L.size else 1])
        start[:, :, 0] += before.m
        u = in_lanes(step.prior.push(columns))
        start[:, :, 0] *= self.weight
        u[:, 0] *= self.weight
        given = Columns(u, start, before.P, r, N, np.empty((*before.m.shape, width if earlier else 0)))
        sheet, asked = self.sheet, np.zeros(0, np.int32)
        if sheet is not None and sheet.summed:
            asked, renumbered = np.unique(np.append(window.target, -1), return_inverse=True)
            window = window._replace(target=(renumbered[:-1] - 1).astype(np.int32))

        by_row = np.zeros((window.t.size, self.slopes.rows.shape[1]))

        def smooth(groups: Index) -> tuple[Array, Slopes]:
            answers = np.zeros((max(asked.size - 1, 0), width)) if sheet is None or sheet.summed else sheet.answers
            slopes, squash = (
                Slopes(*map(np.zeros_like, self.slopes[:3]))._replace(rows=by_row),
                sheet is not None and sheet.squash,
            )
            smooth_columns(step.local, window, groups, self.V, given, self.weight, squash, answers, slopes)
            return answers, slopes

        sums: Array | float = 0.0
        for answers, slopes in in_parallel(smooth, shards(window, (50 + width) * (1 + before.m.shape[1]))):
            sums = sums + answers if asked.size else sums
            self.slopes.W[:] += slopes.W
            self.slopes.V[:] += slopes.V
            self.slopes.C0[:] += 0.0 if earlier else slopes.C0
        if by_row.size:
            self.slopes.rows[window.source] = by_row
        if sheet is not None and isinstance(sums, np.ndarray):
            for spread in sheet.kriged if asked.size > 1 else ():
                sums += spread.loadings(asked[1:]) @ u[step.prior.signals_at[spread.block - 1], :width]
            sheet.answers[asked[1:]] = sums if self.rng else np.column_stack([sums[:, 0], (sums[:, 1:] ** 2).sum(1)])
        return given.earlier


def _shortened(z: Array, r: Array, P: Array) -> tuple[Array, Array]:
    """The same joint law of z and the groups' scores in fewer columns, so that they do not pile up."""
    if z.shape[1] == 1:
        return z, r
    sd = np.sqrt(np.abs(np.diagonal(P, axis1=1, axis2=2))).ravel()
    rotation, rank = principal_directions(z[:, 1:], r[:, :, 1:].reshape(-1, z.shape[1] - 1), sd)
    kept = np.zeros((z.shape[1], 1 + rank))
    kept[0, 0], kept[1:, 1:] = 1.0, rotation[:, :rank]
    return z @ kept, times(r, kept)
