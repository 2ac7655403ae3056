"""The careful pass over a hierarchy, from which every level's moments and draws are read."""

import math
from collections.abc import Iterable

import numpy as np

from dhm.errors import DataError, ModelError
from dhm.hierarchy.levels import LevelGivenState, Levels
from dhm.hierarchy.matrices import ByPeriod
from dhm.hierarchy.moments import Moments, over_time
from dhm.hierarchy.segment import Segment, filter_inputs
from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory
from dhm.statespace.kalman.recursion import SingleState, Smoother
from dhm.statespace.system.loglik import LoglikTerms, Scale


def read_level(level: int | None, depth: int) -> int:
    """A level named by the user. None is the top."""
    if level is None:
        return depth
    if isinstance(level, bool) or not isinstance(level, int | np.integer) or not 0 <= level <= depth:
        raise ModelError(f"level is {level!r}, but this model has the levels 0 (observations) to {depth} (state).")
    return int(level)


class Pass:
    """Some segments, filtered and smoothed. `scale` is a prior, a known Sigma, or None for one unscaled response."""

    def __init__(self, start: SingleState, segments: list[Segment], scale: Scale | Array | None, depth: int) -> None:
        self.start, self.scale, self.depth, self.p = start, scale, depth, len(start.m)
        self.responses, self.q = start.m.shape[1:], math.prod(start.m.shape[1:])
        periods = sum(segment.periods for segment in segments)
        if not periods:
            raise DataError("The run has no periods yet. Give y at least one, or ask for a forecast.")
        require_memory(64.0 * periods * self.p**2, f"Keeping {self.p:,} states over {periods:,} periods", "Use fewer.")
        self.levels: list[Levels] = [levels for segment in segments for levels in segment.levels]
        self.smoother = Smoother(start, *filter_inputs(segments, self.p))
        reductions = [r for segment in segments for r in segment.reductions]
        rest = np.repeat([r.rest.flat(self.q) for r in reductions], [len(r.y) for r in reductions], 0)
        self.sums = self.smoother.trace.sums + rest

    def parts(self, level: int, observed: bool) -> list[LevelGivenState]:
        """A level given the top state, for each run of periods."""
        if level < self.depth:
            return [levels.given_state(level, observed) for levels in self.levels]
        zero, shape = np.zeros((1, self.p, self.p)), (self.smoother.periods, self.p, self.q)
        return [LevelGivenState(np.zeros(shape), np.eye(self.p)[None], lambda: zero, lambda: zero[0, :1], lambda u: u)]

    def moments(self, kind: str, level: int | None) -> Moments:
        """The prior, filtered or smoothed distribution of a level."""
        T, q, df = len(self.sums), self.q, None
        if isinstance(self.scale, Scale):
            running = self.start.loglik_terms.flat(q) + np.vstack([np.zeros(2 + q * q), np.cumsum(self.sums, axis=0)])
            known = {"prior": running[:-1], "filtered": running[1:], "smoothed": running[[-1] * T]}[kind]
            df = self.scale.df + known[:, 0] - (q - 1)
            estimate = (self.scale.squares + known[:, 2:].reshape(T, q, q)) / df[:, None, None]
        else:
            estimate = np.tile(1.0 if self.scale is None else self.scale, (T, 1, 1))
        parts = self.parts(read_level(level, self.depth), kind != "prior")
        return Moments(parts, *self.smoother.moments(kind), df, estimate)

    def sample(
        self, n: int, wanted: Iterable[int | None], rng: np.random.Generator, factor: Array | None = None
    ) -> tuple[list[ByPeriod], Array, Array]:
        """Joint draws of some levels, of the state before the first period, and of the scale unless it is given."""
        p, q = self.p, self.q
        size = 32.0 * n * q * sum(len(levels.y) * (levels.noises + p) for levels in self.levels)
        require_memory(size, f"{n:,} draws", "Ask for fewer at a time.")
        roots = self._roots(n, rng) if factor is None else np.linalg.cholesky(factor.reshape(n, q, q))

        def around(mean: Array, departures: Array) -> Array:
            """Draws (T, r, n q), from means (T, r, q) and n q independent departures of unit scale."""
            if q == 1:
                return mean + roots[:, 0, 0] * departures
            scaled = np.einsum("nij,trnj->trni", roots, departures.reshape(*departures.shape[:2], n, q))
            return (mean[:, :, None] + scaled).reshape(departures.shape)

        def by_draw(draws: Array) -> Array:
            return np.moveaxis(draws.reshape(*draws.shape[:2], n, *self.responses), 2, 0)

        departures, start = self.smoother.departures(n * q, rng)
        top = around(self.smoother.mean.reshape(-1, p, q), departures)
        normals = [rng.standard_normal((len(levels.y), levels.noises, n * q)) for levels in self.levels]
        found: list[ByPeriod] = []
        for level in (read_level(level, self.depth) for level in wanted):
            if level == self.depth:
                found.append(np.ascontiguousarray(by_draw(top)))
                continue
            stacks, begin = [], 0
            for part, noise in zip(self.parts(level, True), normals, strict=True):
                states, begin = top[begin : begin + len(noise)], begin + len(noise)
                stacks.append(by_draw(around(part.offset, part.draw(noise)) + part.loading @ states))
            found.append(over_time(stacks, axis=1))
        before = by_draw(around(self.smoother.start_mean.reshape(1, p, q), start[None]))[:, 0]
        return found, before, (roots @ roots.swapaxes(1, 2)).reshape(n, *self.responses * 2)

    def _roots(self, n: int, rng: np.random.Generator) -> Array:
        """(n, q, q): roots of draws of the scale, given all the data."""
        if isinstance(self.scale, Scale):
            loglik_terms = self.start.loglik_terms.plus(LoglikTerms.of(self.sums.sum(axis=0)))
            return Scale(self.scale.df + loglik_terms.n, self.scale.squares + loglik_terms.squares).roots(rng, n)
        return np.ones((n, 1, 1)) if self.scale is None else np.tile(np.linalg.cholesky(self.scale), (n, 1, 1))
