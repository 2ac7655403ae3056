"""A hierarchy that has seen data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dhm.arguments import Seed, whole_number
from dhm.errors import DataError
from dhm.hierarchy.entrywise import EntrywisePass, flattened
from dhm.hierarchy.matrices import ByPeriod, Stacks, first_partial_row, kronecker, read_observations, responses_of
from dhm.hierarchy.moments import Moments
from dhm.hierarchy.passes import Pass
from dhm.hierarchy.segment import DENSE_ROWS, Equations, Segment, filter_inputs
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.runtime.sequence import Journal
from dhm.statespace.kalman.covariance_filter import Observations
from dhm.statespace.kalman.recursion import SingleState, kalman_filter
from dhm.statespace.system.loglik import Scale

if TYPE_CHECKING:
    from dhm.hierarchy.model import DHM


class Run:
    """The result of `DHM.filter`. It never changes: `update` returns a new one.

    Level 0 is the observations and level k the evolving state, which is the default everywhere but in `forecast`.
    """

    def __init__(self, model: DHM, state: SingleState, history: Journal[Segment | Array]) -> None:
        self._model, self._state, self._history = model, state, history

    @property
    def loglik(self) -> float:
        """The log density of all the data, with the states and any unknown scale integrated out."""
        loglik_terms, scale = self._state.loglik_terms, self._model._scale
        if not isinstance(scale, np.ndarray):
            return loglik_terms.loglik(scale)
        logdet = len(scale) * loglik_terms.logdet + loglik_terms.n * np.linalg.slogdet(2 * math.pi * scale)[1]
        return -0.5 * float(logdet + np.trace(np.linalg.solve(scale, loglik_terms.squares)))

    def prior(self, level: int | None = None) -> Moments:
        """A level in each period given the periods before. Level 0 is the one-step forecast."""
        return self._pass.moments("prior", level)

    def posterior(self, level: int | None = None) -> Moments:
        """A level in each period given the data up to and including it."""
        return self._pass.moments("filtered", level)

    def smooth(self, level: int | None = None) -> Moments:
        """A level in each period given all the data. Level 0 fills in the missing observations."""
        return self._pass.moments("smoothed", level)

    def sample(self, n: int, level: int | None = None, seed: Seed = None) -> ByPeriod:
        """Draw whole paths given all the data, by forward filtering and backward sampling.

        Returns an (n, T, r) array, or a list of T arrays (n, r) if r varies. Several responses add a last axis. Calls
        with the same `n` and `seed` give the levels of one joint draw.
        """
        return self._pass.sample(whole_number(n, "n"), [level], np.random.default_rng(seed))[0][0]

    def forecast(
        self,
        h: int,
        level: int = 0,
        *,
        designs: Stacks = None,
        variances: Stacks = None,
        G: ArrayLike | None = None,
        W: ArrayLike | None = None,
    ) -> Moments:
        """A level in each of the next h periods. Matrices that vary in time are given by keyword, for those periods."""
        return self._ahead(h, self._model._equations.continued(designs, variances, G, W)).moments("prior", level)

    def update(
        self,
        y: ArrayLike,
        *,
        designs: Stacks = None,
        variances: Stacks = None,
        G: ArrayLike | None = None,
        W: ArrayLike | None = None,
    ) -> Run:
        """The run one period longer, at a cost that does not depend on its length.

        Matrices that vary in time are given by keyword. One that is constant may be too, for this period only.
        """
        if designs is None and variances is None and G is None and W is None and (run := self._repeating(y)):
            return run
        equations, values = self._model._equations.continued(designs, variances, G, W), read_observations([y])
        responses = self._model._responses
        if not np.size(values):
            values = np.empty((1, 0, *responses))
        if responses_of(values) != responses:
            wanted = f"(n, {responses[0]}), a column for each response" if responses else "(n,), for one response"
            raise DataError(f"y has shape {np.shape(y)}, but a period of this run has shape {wanted}.")
        return self._taking(equations, values)

    def _repeating(self, y: ArrayLike) -> Run | None:
        """The run one period longer, if that period is like every other and needs no preparing."""
        model = self._model
        if model._steady is None:
            return None
        evolution, rows = model._steady
        values = _plain_period(y, (rows.y.size, *model._responses))
        if values is None:
            return None
        state = kalman_filter(self._state, evolution, Observations(rows.starts, values, rows.Z, rows.v))
        return Run(model, state, self._history.then(values))

    def _taking(self, equations: Equations, y: ByPeriod) -> Run:
        """The run with these periods added."""
        if (partial := first_partial_row(y)) is None:
            return self._extended(self._segment(equations, y))
        if isinstance(self._model._scale, Scale):
            t, row = partial
            raise DataError(
                f"y is missing response {np.argmax(np.isnan(y[t][row]))} but not all the others in period "
                f"{self._periods + t}, row {row}. With an unknown Sigma such a row has no closed form. Use gibbs(y), "
                "give scale a known matrix, or set the whole row to NaN."
            )

        return EntrywiseRun.over(self._model, [*((s.equations, s.y) for s in self._segments()), (equations, y)])

    def _extended(self, segment: Segment) -> Run:
        state = kalman_filter(self._state, *filter_inputs([segment], len(self._state.m)))
        return self._after(
            state._replace(loglik_terms=state.loglik_terms.plus(segment.rest)), self._history.then(segment)
        )

    def _ahead(self, h: int, equations: Equations) -> Pass:
        equations.designs[0].require_periods(whole_number(h, "h"))
        y = [np.full((equations.designs[0].at(t).shape[0], *self._model._responses), np.nan) for t in range(h)]
        return self._over(self._state, [self._segment(equations, y)])

    @lazy
    def _pass(self) -> Pass:
        return self._over(None, self._segments())

    def _segment(self, equations: Equations, y: ByPeriod) -> Segment:
        return Segment(equations, y, len(self._state.m))

    def _after(self, state: SingleState, history: Journal[Segment | Array]) -> Run:
        return Run(self._model, state, history)

    def _over(self, start: SingleState | None, segments: list[Segment]) -> Pass:
        """A pass from this state, or else from the model's own start."""
        return Pass(start or self._model._start, segments, self._model._scale, self._model.levels)

    def _segments(self) -> list[Segment]:
        segments, loose = [], []
        for entry in [*self._history, None]:
            if isinstance(entry, np.ndarray):
                loose.append(entry)
                continue
            if loose:
                segments.append(self._segment(self._model._equations, np.array(loose)))
                loose = []
            if entry is not None:
                segments.append(entry)
        return segments

    @property
    def _periods(self) -> int:
        return sum(entry.periods if isinstance(entry, Segment) else 1 for entry in self._history)

    def __repr__(self) -> str:
        return f"<Run of {self._model!r} over {self._periods} periods, loglik {self.loglik:.6g}>"


def _plain_period(y: ArrayLike, shape: tuple[int, ...]) -> Array | None:
    """One period's values, if they need no error message and have no partly missing row."""
    try:
        values = np.array(y, float, ndmin=1, order="C")
    except (TypeError, ValueError):
        return None
    if values.shape != shape or np.count_nonzero(np.isinf(values)):
        return None
    return None if values.ndim > 1 and first_partial_row(values[None]) else values


class EntrywiseRun(Run):
    """A run whose state and history are those of the vectors."""

    def __init__(self, model: DHM, state: SingleState, history: Journal[Segment | Array], split: bool) -> None:
        super().__init__(model, state, history)
        self._split = split

    @classmethod
    def over(cls, model: DHM, data: list[tuple[Equations, ByPeriod]]) -> Run:
        """Filter these segments of data from the start."""
        # Only a diagonal observation variance has a cost linear in the rows.
        split = max(period.size for _, y in data for period in y) > DENSE_ROWS
        run: Run = cls(model, _start(model), Journal(), split)
        for equations, y in data:
            run = run._taking(equations, y)
        return run

    @property
    def loglik(self) -> float:
        return self._state.loglik_terms.loglik(None)

    def _repeating(self, y: ArrayLike) -> Run | None:
        return None

    def _taking(self, equations: Equations, y: ByPeriod) -> Run:
        return self._extended(self._segment(equations, y))

    def _segment(self, equations: Equations, y: ByPeriod) -> Segment:
        # Checked first, so that an error speaks of the shapes that the user gave.
        equations.check_data(y, len(self._model._start.m))
        flat = [period.ravel() for period in y] if isinstance(y, list) else y.reshape(len(y), y.shape[1] * y.shape[2])
        return Segment(flattened(equations, self._model._sigma, self._split), flat, len(self._state.m))

    def _after(self, state: SingleState, history: Journal[Segment | Array]) -> Run:
        return EntrywiseRun(self._model, state, history, self._split)

    def _over(self, start: SingleState | None, segments: list[Segment]) -> Pass:
        model = self._model
        return EntrywisePass(start or _start(model), segments, model._sigma, model.levels, self._split)


def _start(model: DHM) -> SingleState:
    return SingleState.initial(model._start.m.ravel(), kronecker(model._start.C, model._sigma))
