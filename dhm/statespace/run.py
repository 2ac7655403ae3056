"""A hierarchy that has seen data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from dhm.errors import DataError, ModelError
from dhm.statespace.evidence import Scale
from dhm.statespace.jit import Array
from dhm.statespace.kalman import Observations
from dhm.statespace.lazy import lazy
from dhm.statespace.levels import Conditional, Levels
from dhm.statespace.machine import require_memory
from dhm.statespace.matrices import read_observations
from dhm.statespace.moments import Moments, over_time
from dhm.statespace.recursion import Smoother, State, advance
from dhm.statespace.sequence import Log
from dhm.statespace.stretch import Equations, Stretch, filter_inputs

if TYPE_CHECKING:
    from dhm.statespace.hierarchy import DHM


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """A count given by the user."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


class Pass:
    """The careful pass over some stretches, from which every level's moments and draws are read."""

    def __init__(self, start: State, stretches: list[Stretch], scale: Scale | None, depth: int) -> None:
        self.start, self.scale, self.depth, self.p = start, scale, depth, start.m.size
        periods = sum(stretch.periods for stretch in stretches)
        if not periods:
            raise DataError("The run has no periods yet. Give y at least one, or ask for a forecast.")
        require_memory(64.0 * periods * self.p**2, f"Keeping {self.p:,} states over {periods:,} periods", "Use fewer.")
        self.levels: list[Levels] = [levels for stretch in stretches for levels in stretch.levels]
        self.smoother = Smoother(start, *filter_inputs(stretches, self.p))
        reductions = [r for stretch in stretches for r in stretch.reductions]
        self.sums = self.smoother.trace.sums + np.repeat(
            [r.rest for r in reductions], [len(r.y) for r in reductions], 0
        )

    def parts(self, level: int | None, observed: bool) -> list[Conditional]:
        """A level given the top state, for each run of periods."""
        level = self.depth if level is None else whole_number(level, "level", 0)
        if level > self.depth:
            raise ModelError(f"level is {level}, but this model has levels 0 (observations) to {self.depth} (state).")
        if level < self.depth:
            return [levels.given_state(level, observed) for levels in self.levels]
        zero, shape = np.zeros((1, self.p, self.p)), (self.smoother.periods, self.p)
        return [Conditional(np.zeros(shape), np.eye(self.p)[None], lambda: zero, lambda: zero[0, :1], lambda u: u)]

    def moments(self, kind: str, level: int | None) -> Moments:
        """The prior, filtered or smoothed distribution of a level."""
        law = None
        if (scale := self.start.evidence.revise(self.scale)) is not None:
            running = np.vstack([np.zeros(3), np.cumsum(self.sums, axis=0)])
            known = {"prior": running[:-1], "filtered": running[1:], "smoothed": running[[-1] * len(self.sums)]}[kind]
            df = scale.df + known[:, 0]
            law = (df, (scale.squares + known[:, 2]) / df)
        return Moments(self.parts(level, kind != "prior"), *self.smoother.moments(kind), law)

    def sample(
        self, n: int, wanted: Iterable[int | None], rng: np.random.Generator, factor: Array | None = None
    ) -> tuple[list[Any], Array, Array]:
        """Joint draws of some levels, of the state before the first period, and of the scale unless it is given."""
        size = 32.0 * n * sum(len(levels.y) * (levels.noises + self.p) for levels in self.levels)
        require_memory(size, f"{n:,} draws", "Ask for fewer at a time.")
        if factor is None:
            scale = self.start.evidence.plus(tuple(self.sums.sum(axis=0))).revise(self.scale)
            factor = np.ones(n) if scale is None else scale.draw(rng, n)
        sd, (departures, start) = np.sqrt(factor), self.smoother.departures(n, rng)
        top = self.smoother.moments("smoothed")[0][:, :, None] + sd * departures
        normals = [rng.standard_normal((len(levels.y), levels.noises, n)) for levels in self.levels]
        found = []
        for level in wanted:
            if level is None or level == self.depth:
                found.append(np.ascontiguousarray(np.moveaxis(top, 2, 0)))
                continue
            stacks, begin = [], 0
            for part, noise in zip(self.parts(level, True), normals, strict=True):
                states, begin = top[begin : begin + len(noise)], begin + len(noise)
                stacks.append(
                    np.moveaxis(part.offset[:, :, None] + part.loading @ states + sd * part.draw(noise), 2, 0)
                )
            found.append(over_time(stacks, axis=1))
        return found, (self.smoother.start_mean[:, None] + sd * start).T, factor


class Run:
    """The result of `DHM.filter`. It never changes: `update` returns a new one.

    Level 0 is the observations and level k the evolving state, which is the default everywhere but in `forecast`.
    """

    def __init__(self, model: DHM, state: State, history: Log[Stretch | Array]) -> None:
        self._model, self._state, self._history = model, state, history

    @property
    def loglik(self) -> float:
        """The log density of all the data, with the states and any unknown scale integrated out."""
        return self._state.evidence.loglik(self._model._scale)

    def prior(self, level: int | None = None) -> Moments:
        """A level in each period given the periods before. Level 0 is the one-step forecast."""
        return self._pass.moments("prior", level)

    def posterior(self, level: int | None = None) -> Moments:
        """A level in each period given the data up to and including it."""
        return self._pass.moments("filtered", level)

    def smooth(self, level: int | None = None) -> Moments:
        """A level in each period given all the data. Level 0 fills in the missing observations."""
        return self._pass.moments("smoothed", level)

    def sample(self, n: int, level: int | None = None, seed: Any = None) -> Any:
        """Draw whole paths given all the data, by forward filtering and backward sampling.

        Returns an (n, T, r) array, or a list of T arrays (n, r) if r varies. Calls with the same `n` and `seed` give
        the levels of one joint draw.
        """
        return self._pass.sample(whole_number(n, "n"), [level], np.random.default_rng(seed))[0][0]

    def forecast(
        self, h: int, level: int = 0, *, designs: Any = None, variances: Any = None, G: Any = None, W: Any = None
    ) -> Moments:
        """A level in each of the next h periods. Matrices that vary in time are given by keyword, for those periods."""
        return self._ahead(h, self._model._equations.continued(designs, variances, G, W)).moments("prior", level)

    def update(self, y: Any, *, designs: Any = None, variances: Any = None, G: Any = None, W: Any = None) -> Run:
        """The run one period longer, at a cost that does not depend on its length.

        Matrices that vary in time are given by keyword. One that is constant may be too, for this period only.
        """
        model = self._model
        if designs is None and variances is None and G is None and W is None and model._steady is not None:
            evolution, rows = model._steady
            values = _plain_vector(y, rows.y.size)
            if values is not None:
                state = advance(self._state, evolution, Observations(rows.starts, values, rows.Z, rows.v))
                return Run(model, state, self._history.then(values))
        equations = model._equations.continued(designs, variances, G, W)
        return self._extended(Stretch(equations, read_observations([y]), self._state.m.size))

    def _extended(self, stretch: Stretch) -> Run:
        state = advance(self._state, *filter_inputs([stretch], self._state.m.size))
        return Run(self._model, state._replace(evidence=state.evidence.plus(stretch.rest)), self._history.then(stretch))

    def _ahead(self, h: int, equations: Equations) -> Pass:
        equations.designs[0].require_periods(whole_number(h, "h"))
        y = [np.full(equations.designs[0].at(t).shape[0], np.nan) for t in range(h)]
        return Pass(self._state, [Stretch(equations, y, self._state.m.size)], self._model._scale, self._model.levels)

    @lazy
    def _pass(self) -> Pass:
        model, stretches, loose = self._model, [], []
        for entry in [*self._history, None]:
            if isinstance(entry, np.ndarray):
                loose.append(entry)
                continue
            if loose:
                stretches.append(Stretch(model._equations, np.array(loose), self._state.m.size))
                loose = []
            if entry is not None:
                stretches.append(entry)
        return Pass(model._start, stretches, model._scale, model.levels)

    def __repr__(self) -> str:
        periods = sum(entry.periods if isinstance(entry, Stretch) else 1 for entry in self._history)
        return f"<Run of {self._model!r} over {periods} periods, loglik {self.loglik:.6g}>"


def _plain_vector(y: Any, size: int) -> Array | None:
    """One period's values, if they need no error message."""
    try:
        values = np.array(y, float, ndmin=1)
    except (TypeError, ValueError):
        return None
    return values if values.shape == (size,) and not np.count_nonzero(np.isinf(values)) else None
