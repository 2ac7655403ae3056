"""The engine for models with groups. Its cost is linear in the groups and in the periods."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import in_parallel, require_memory
from dhm.statespace.dense.condensed import condensed, condensed_cost
from dhm.statespace.dense.engine import DenseEngine, Sweep
from dhm.statespace.dense.stacking import Stack
from dhm.statespace.grouped.backward import Backward, MomentBuffers
from dhm.statespace.grouped.filter import Local
from dhm.statespace.grouped.means import GroupSolver, carry
from dhm.statespace.grouped.rowwise import rowwise_cost, rowwise_terms
from dhm.statespace.grouped.smoother import Slopes, own_departures, own_roots, own_variances
from dhm.statespace.grouped.state import GroupedState, grown_means
from dhm.statespace.grouped.step import Step, shards
from dhm.statespace.kalman.sqrt_filter import FilterOutput
from dhm.statespace.nested.panel import NestedPanel, PanelPosterior
from dhm.statespace.system.engine import Engine, Estimates
from dhm.statespace.system.equations import Gradient, PredictionRows, Rows, System
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet, Window
from dhm.statespace.system.path import Root
from dhm.statespace.system.windows import cheapest_length, window_cost

DEAR_FILTER = 1e9
Steps = list[tuple[Step, Array | None]]


class GroupedEngine(Engine[GroupedState]):
    """See `Engine`. From the first period, a `NestedPanel` or the dense engine on `condensed` rows may be quicker."""

    name, windowed, drops_units = "grouped", True, True

    @staticmethod
    def cost(obs: ObservationSet) -> float:
        return panel.cost if (panel := obs.arranged(_panel)) else GroupedEngine.filter_cost(obs)

    @classmethod
    def filter_cost(cls, obs: ObservationSet) -> float:
        return obs.priced(condensed_cost if obs.arranged(_condensed) else _filter_cost)

    @staticmethod
    def solver_cost(obs: ObservationSet) -> float:
        return window_cost(obs.layout, obs.n_units, obs.rows.t.size, obs.end - obs.begin, obs.end - obs.begin)[0]

    @staticmethod
    def state_bytes(obs: ObservationSet) -> float:
        signals = obs.layout.signal_columns(obs.n_units, obs.priced(_length))[-1]
        return 16.0 * sum(obs.sizes) * (sum(obs.sizes[1:]) + signals)

    def __init__(self, system: System) -> None:
        self.system = system

    @lazy
    def _local(self) -> Local:
        return Local.of(self.system.layout.F[0], self.system.blocks[0], self.system.layout.forgets)

    def start(self) -> GroupedState:
        means = (np.zeros((0, *block.m0.shape)) for block in self.system.blocks if block.m0.ndim > 1)
        return replace(GroupedState.empty(self.system.blocks), means=tuple(means))

    def from_known_state(self, last: list[Array], periods: int) -> GroupedState:
        m, shared = last[0].copy(), tuple(states[:, :, None] for states in last[1:])
        P, L = np.zeros((*m.shape, m.shape[1])), np.zeros((*m.shape, 0))
        return replace(self.start(), periods=periods, m=m, P=P, L=L, shared=shared)

    def keeping(self, state: GroupedState, n_units: tuple[int, ...], kept: list[Index | None]) -> GroupedState:
        state, at = state.grown(self.system.blocks, n_units), [slice(None) if own is None else own for own in kept]
        shared = tuple(x[own] for x, own in zip(state.shared, at[1:], strict=True))
        means = tuple(x[own] for x, own in zip(state.means, at, strict=False))
        return replace(state, m=state.m[at[0]], P=state.P[at[0]], L=state.L[at[0]], shared=shared, means=means)

    def filter(self, state: GroupedState, obs: ObservationSet) -> GroupedState:
        if state.means:
            return self._several(state, obs, True)
        if not len(state.m) and (few := obs.arranged(_condensed)):
            return self._from_dense(few)
        for step, _ in self._forward(state, obs, obs.windows, True):
            state = step.after
        return replace(state, loglik_terms=state.loglik_terms.plus(obs.spare_terms(self.system.V)))

    def _from_dense(self, obs: ObservationSet) -> GroupedState:
        """With all of the covariance in the loadings."""
        stack = Stack(self.system, obs.n_units, keep=True)
        last = Sweep(stack, DenseEngine(self.system).start(), obs).after
        root, shapes = (
            Root(last.P),
            ((n, len(block.G)) for n, block in zip(obs.n_units, self.system.blocks, strict=True)),
        )
        columns = np.hstack([last.m, root.S])
        own, *shared = (columns[at].reshape(*shape, 1 + root.rank) for at, shape in zip(stack.at, shapes, strict=True))
        m, L, held = own[:, :, 0].copy(), own[:, :, 1:].copy(), self.start().held
        P = np.zeros((*m.shape, m.shape[1]))
        return GroupedState(obs.end, m, P, L, tuple(shared), root.rank, root.rank, held, last.fresh, last.loglik_terms)

    def loglik_terms(self, obs: ObservationSet) -> LoglikTerms:
        if panel := obs.arranged(_panel):
            return PanelPosterior(self.system, panel).loglik_terms.plus(obs.spare_terms(self.system.V))
        if few := obs.arranged(_condensed):
            return DenseEngine(self.system).loglik_terms(few)
        if self.system.responses > 1:
            return self._several(self.start(), obs, False).loglik_terms
        if obs.layout.timed and rowwise_cost(obs) < self.cost(obs) and (found := rowwise_terms(self.system, obs)):
            return found.plus(obs.spare_terms(self.system.V))
        for step, _ in self._forward(self.start(), obs, obs.windows, False):
            loglik_terms = step.loglik_terms
        return loglik_terms.plus(obs.spare_terms(self.system.V))

    def _several(self, state: GroupedState, obs: ObservationSet, onward: bool) -> GroupedState:
        """One covariance recursion, on data that are all zero, with the responses carried through each step."""
        zeros = GroupedEngine(self.system.combined(np.zeros(self.system.responses)))
        means, squares = grown_means(state.means, self.system.blocks, obs.n_units), state.loglik_terms.squares
        state = replace(state, loglik_terms=state.loglik_terms._replace(squares=0.0))
        for step, _ in zeros._forward(state, obs, obs.windows, onward, reusable=True):
            more, means = carry(step, obs.values(step.window), means)
            squares = squares + more
        return replace(
            step.after if onward else state, means=means, loglik_terms=step.loglik_terms._replace(squares=squares)
        )

    def solver(self, obs: ObservationSet) -> GroupSolver:
        step, _ = next(self._forward(self.start(), obs, [obs.whole], False, reusable=True))
        return GroupSolver(step, obs.signal_columns)

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        """The log-likelihood and its slopes, as the posterior mean of the slopes of the states' own log density."""
        if self.system.responses > 1:
            return self._gradient_of_several(obs, scale)
        if not obs.arranged(_panel) and (few := obs.arranged(_condensed)):
            return DenseEngine(self.system).gradient(few, scale)
        V, spare = self.system.V, slice(obs.spare_count.size)
        whole = PanelPosterior(self.system, panel, True) if (panel := obs.arranged(_panel)) else None
        steps = [] if whole else self._kept_steps(self.start(), obs)
        loglik_terms = (whole or steps[-1][0]).loglik_terms.plus(obs.spare_terms(V))
        posterior = loglik_terms.revise(scale)
        precision = 1.0 if posterior is None else 1 / posterior.estimate
        slopes = whole.gradient(precision) if whole else self._slopes(steps, obs, precision)
        slopes.V[spare] += (precision * obs.spare_squares / V[spare] - obs.spare_count) / V[spare] / 2
        return loglik_terms, slopes

    def _slopes(self, steps: Steps, obs: ObservationSet, precision: float) -> Gradient:
        blocks, V = self.system.blocks, self.system.V
        W, C0 = ([np.zeros_like(block.W) for block in blocks] for _ in range(2))
        shared = (obs.layout.channels[-1] - obs.layout.channels[1]) * obs.wants_row_slopes
        slopes = Slopes(W[0], C0[0], np.zeros_like(V), np.zeros((obs.rows.t.size, shared)))

        def excess(columns: Array, n_units: int) -> Array:
            e = columns.reshape(n_units, len(columns) // n_units, columns.shape[1])
            squares = (e @ e.swapaxes(1, 2)).sum(axis=0) + (precision - 1) * e[:, :, 0].T @ e[:, :, 0]
            return squares - n_units * np.eye(len(squares))

        for step, columns in Backward(V, weight=np.sqrt(precision), slopes=slopes).over(steps):
            for b, (path, at) in enumerate(zip(step.prior.paths, step.prior.innovations_at, strict=True), 1):
                W[b] += path.slope(excess(columns[at], obs.n_units[b]))
        between: list = [0.0] * len(blocks)
        for b, (block, n_units) in enumerate(zip(blocks[1:], obs.n_units[1:], strict=True), 1):
            root = Root(block.C0)
            own, columns = np.split(columns, [n_units * root.rank])
            inverse = root.solve(np.eye(len(block.C0)))
            if block.between is None:
                C0[b] += inverse.T @ excess(own, n_units) @ inverse
                continue
            both = np.kron(linalg.solve_triangular(block.between.root, np.eye(n_units), lower=True), inverse)
            part = Gradient([], [], V, [])
            part.append(block, None, (both.T @ excess(own, 1) @ both).reshape((n_units, len(block.C0)) * 2))
            C0[b], between[b] = part.C0[0], part.between[0] / 2
        W, C0 = ([slope / 2 for slope in each] for each in (W, C0))
        return Gradient(W, C0, slopes.V / 2, between, rows=slopes.rows)

    def _gradient_of_several(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        """The sum over independent combinations of the responses, at the scale's expected precision."""
        loglik_terms = self.loglik_terms(obs)
        posterior = loglik_terms.revise(scale)
        assert posterior is not None
        parts = [
            GroupedEngine(self.system.combined(weights)).gradient(obs.restated(obs.rows.y @ weights), None)[1]
            for weights in np.linalg.inv(np.linalg.cholesky(posterior.estimate))
        ]
        W, C0, between = (
            [np.sum(each, axis=0) for each in zip(*(part[i] for part in parts), strict=True)] for i in (0, 1, 3)
        )
        return loglik_terms, Gradient(W, C0, np.sum([part.V for part in parts], axis=0), between)

    def signal_moments(self, state: GroupedState, obs: ObservationSet, kind: str) -> Estimates:
        assert obs.asked is not None
        panel = obs.arranged(_panel) if kind == "smoothed" else None
        if panel and (found := PanelPosterior(self.system, panel, True).signal_moments(obs.asked.targets)):
            return found
        if kind == "smoothed" and (few := obs.arranged(_condensed)):
            return (dense := DenseEngine(self.system)).signal_moments(dense.start(), few, kind)._replace(sums=None)
        summed = _summed(obs.asked)
        sheet = MomentBuffers(np.zeros((obs.asked.targets, 2)), summed, not summed, obs.asked.kriged)
        sums = np.zeros((obs.end - obs.begin, 3))
        for steps, window in self._views(state, obs, kind, sums):
            for _ in Backward(self.system.V, sheet).over(steps):
                pass
            self._add_own_variances(steps[0][0].before, window, sheet)
        return Estimates(sheet.answers[:, 0], sheet.answers[:, 1], sums)

    def draw(self, state: GroupedState, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        assert obs.asked is not None
        if few := obs.arranged(_condensed):
            return (dense := DenseEngine(self.system)).draw(dense.start(), few, n, rng)
        sheet = MomentBuffers(np.zeros((obs.asked.targets, 1 + n)), _summed(obs.asked), False, obs.asked.kriged)
        steps, window = self._kept_steps(state, obs), obs.whole
        for _ in Backward(self.system.V, sheet, rng).over(steps):
            pass
        P, local = steps[0][0].before.P, self._within(window)

        def add(piece: tuple[Index, np.random.Generator]) -> None:
            trace = FilterOutput.empty(window.periods, P.shape[1])
            own_departures(local, window, piece[0], self.system.V, P, trace, piece[1], sheet.answers)

        pieces = [window.order] if sheet.summed else shards(window, 20 * n * P.shape[1])
        if P.size:
            list(in_parallel(add, zip(pieces, rng.spawn(len(pieces)), strict=True)))
        return sheet.answers

    def last(self, state: GroupedState, block: int, at: slice) -> Estimates:
        if block == 0:
            return Estimates(state.m[:, at], (state.P.diagonal(0, 1, 2) + (state.L**2).sum(axis=2))[:, at])
        x = state.shared[block - 1][:, at]
        return Estimates(x[:, :, 0], (x[:, :, 1:] ** 2).sum(axis=2))

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        if kind == "smoothed" and (few := obs.arranged(_condensed)):
            return DenseEngine(self.system).states(few, block, at, kind)._replace(sums=None)
        shape = (obs.end - obs.begin, obs.n_units[block], at.stop - at.start)
        if block == 0:
            mean, variance, sums = self.signal_moments(self.start(), _asking_states(obs, shape, at), kind)
            return Estimates(mean.reshape(shape), variance.reshape(shape), sums)
        mean, variance, sums = np.empty(shape), np.empty(shape), np.zeros((shape[0], 3))
        for steps, _ in self._views(self.start(), obs, kind, sums):
            for step, columns in Backward(self.system.V).over(steps, groups_too=False):
                periods = slice(step.window.begin, step.window.begin + step.window.periods)
                mean[periods], variance[periods] = _shared_states(step, block - 1, at, columns)
        return Estimates(mean, variance, sums)

    def _forward(
        self, state: GroupedState, obs: ObservationSet, windows: list[Window], onward: bool, reusable: bool = False
    ) -> Iterator[tuple[Step, Array | None]]:
        """Each window's step, with the rotation that shortened its z. The last hands on only if `onward`."""
        paths: dict = {}
        for position, window in enumerate(windows):
            goes_on, rotation = onward or position + 1 < len(windows), None
            if goes_on or position or obs.rows.t.size:
                state, rotation = state.compacted()
            step = Step(
                self.system,
                self._local,
                state.grown(self.system.blocks, obs.n_units),
                window,
                paths,
                goes_on,
                reusable,
            )
            yield step, rotation
            if goes_on:
                state = step.after

    def _kept_steps(self, state: GroupedState, obs: ObservationSet) -> Steps:
        """All the steps, for a pass back over them."""
        steps: Steps = []
        for step, rotation in self._forward(state, obs, obs.windows, False):
            size = len(obs.windows) * (2.0 * step.before.L.nbytes + 24.0 * step.prior.size**2)
            require_memory(size, f"Smoothing {obs.end - obs.begin:,} periods", "Fit a shorter history.")
            steps.append((step, rotation))
        return steps

    def _views(
        self, state: GroupedState, obs: ObservationSet, kind: str, sums: Array
    ) -> Iterator[tuple[Steps, Window]]:
        """Segments to smooth, each with its rows. Filtering smooths one period at a time, and fills in `sums`."""
        if kind == "smoothed":
            yield self._kept_steps(state, obs), obs.whole
            return
        for t, (step, _) in enumerate(self._forward(state, obs, obs.steps, True)):
            sums[t] = np.subtract(step.loglik_terms, step.before.loglik_terms)
            if kind == "prior":
                step = Step(self.system, self._local, step.before, _questions_only(step.window), {}, False)
            yield [(step, None)], step.window

    def _within(self, window: Window) -> Local:
        flow = self.system.blocks[0].flow
        return self._local if flow is None else self._local.within(flow, window)

    def _add_own_variances(self, state: GroupedState, window: Window, sheet: MomentBuffers) -> None:
        p, total, local = state.P.shape[1], np.zeros(len(sheet.answers)), self._within(window)
        observed = (window.target < 0).any()

        def add(groups: Index) -> None:
            if observed:
                own_roots(local, window, groups, self.system.V, state.P, FilterOutput.empty(window.periods, p), total)
            else:
                own_variances(local, window, groups, self.system.V, state.P, total)

        if p:
            list(in_parallel(add, [window.order] if sheet.summed else shards(window, 400 + 20 * p**3)))
            sheet.answers[:, 1] += total


def _length(obs: ObservationSet) -> int:
    return cheapest_length(obs.layout, obs.n_units, obs.merged[1].size, obs.end - obs.begin)


def _filter_cost(obs: ObservationSet) -> float:
    return window_cost(obs.layout, obs.n_units, obs.rows.t.size, obs.end - obs.begin, obs.priced(_length))[0]


def _panel(obs: ObservationSet) -> NestedPanel | None:
    """A filter in windows takes longer than its flops suggest, and the more so on its way back."""
    return NestedPanel.of(obs, min(2 * obs.priced(_filter_cost), obs.priced(condensed_cost)))


def _condensed(obs: ObservationSet) -> ObservationSet | None:
    """Only where the filter is dear, since the dense engine has kernels of its own to compile."""
    if obs.begin or (obs.asked and (obs.asked.rows.noise < 0).any()):
        return None
    cost = obs.priced(condensed_cost)
    return condensed(obs) if cost < np.inf and max(cost, DEAR_FILTER) < obs.priced(_filter_cost) else None


def _summed(asked: PredictionRows) -> bool:
    return asked.targets < asked.target.size or bool(asked.kriged)


def _questions_only(window: Window) -> Window:
    asked = window.target >= 0
    starts = np.concatenate([[0], np.cumsum(asked)])[window.starts]
    rows = {name: getattr(window, name)[asked] for name in ("t", "y", "x", "noise", "target", "slot", "source")}
    return window._replace(starts=starts, **rows)


def _asking_states(obs: ObservationSet, shape: tuple[int, int, int], at: slice) -> ObservationSet:
    """The observations with a question for each period, group and local state."""
    t, group, state = np.indices(shape, np.int32).reshape(3, -1)
    unit = np.zeros((t.size, len(obs.n_units)), np.int32)
    unit[:, 0] = group
    rows = Rows(t, np.full(t.size, np.nan), unit, np.zeros((t.size, obs.layout.channels[-1])), -1 - at.start - state)
    return obs.asking(PredictionRows(rows, np.arange(t.size, dtype=np.int32), t.size), obs.n_units, obs.end)


def _shared_states(step: Step, b: int, at: slice, columns: Array) -> tuple[Array, Array]:
    """The means and variances of some of shared block b's states in each period of a window."""
    path, before = step.prior.paths[b], step.before.shared[b]
    on_innovations, left = path.states()
    innovations = columns[step.prior.innovations_at[b]].reshape(len(before), path.root.rank, columns.shape[1])
    mean, variance = np.empty((2, path.periods, len(before), at.stop - at.start))
    for unit, x in enumerate(before):
        start = x[:, 1:] @ columns[: step.before.rank]
        start[:, 0] += x[:, 0]
        states = path.powers[1:, at] @ start + on_innovations[:, at] @ innovations[unit]
        for block, jumper, t, own, S in step.prior.jumps:
            if (block, jumper) == (b, unit):
                states[t:] += path.powers[: path.periods - t, at] @ S @ columns[own]
        mean[:, unit], variance[:, unit] = states[:, :, 0], (states[:, :, 1:] ** 2).sum(axis=2) + left[:, at]
    return mean, variance
