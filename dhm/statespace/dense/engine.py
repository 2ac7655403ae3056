"""The engine for fields that change: all units' states in one vector. It is cubic in the places, linear in time."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, sparse

from dhm.runtime.jit import Array, Index, owned
from dhm.runtime.lapack import workspace
from dhm.runtime.machine import require_memory
from dhm.statespace.dense import filter as steps
from dhm.statespace.dense.stacking import CONSTANT, MOVING, DenseState, Stack
from dhm.statespace.system.engine import Engine, Estimates
from dhm.statespace.system.equations import Gradient
from dhm.statespace.system.loglik import LoglikTerms, Scale
from dhm.statespace.system.observations import ObservationSet
from dhm.statespace.system.path import Root
from dhm.statespace.system.windows import WINDOW_OVERHEAD

# Targets are answered in pieces of about this many numbers.
PIECE = 4e6
# From some targets of one period to their loadings on the whole vector.
Loadings = Callable[[Index], sparse.csr_array]


class Sweep:
    """One forward pass, with all that is needed to go back. It keeps P for the `wanted` periods."""

    def __init__(self, stack: Stack, joint: DenseState, obs: ObservationSet, wanted: Index | None = None) -> None:
        self.stack, self.before, self.periods = stack, stack.grown(joint), obs.end - obs.begin
        self.order, starts, rows = obs.by_period
        self.rows, self.noise = stack.sorted(rows, starts), rows.noise
        self.motion = stack.motion(obs.begin, obs.end)
        slot, count = np.full(self.periods, -1), 0 if wanted is None else wanted.size
        slot[wanted if count else slice(0)] = np.arange(count)
        ends, kept, n = np.cumsum([0, *np.diff(starts) ** 2]), stack.kept, rows.t.size
        size = 8.0 * (ends[-1] + n * kept + (count + 6) * kept**2 + 3 * stack.size**2)
        cause = f"A field of {stack.size:,} states over {self.periods:,} periods"
        require_memory(size, cause, "Use fewer places, fewer terms that vary by place, or fewer periods.")
        P, held = self.before.P.copy(), self.before.held.copy()
        stores = np.zeros((count, kept, kept)), np.zeros((self.periods, *held.shape)), np.zeros(self.periods)
        self.kept = steps.Factors(np.zeros(ends[-1]), ends, np.zeros((n, kept)), slot, *stores)
        held_up, fresh = steps.filter_rows(self.motion, self.rows, P, held, self.before.fresh, self.kept)
        if not held_up:
            raise np.linalg.LinAlgError("a period's covariance is not positive definite")
        m, self.e = self.before.m.copy(), np.array(rows.y.reshape(n, self.before.m.shape[1]), order="C")
        self.priors = np.zeros((self.periods if count else 0, *m.shape))
        steps.filter_means(self.motion, self.rows, self.kept, m, self.e, self.priors)
        squares = self.e.T @ self.e
        loglik_terms = joint.loglik_terms.plus(
            (n, self.kept.logdet.sum(), squares if squares.size > 1 else squares.item())
        )
        self.loglik_terms = loglik_terms.plus(obs.spare_terms(stack.system.V))
        self.after = DenseState(joint.periods + self.periods, stack.n_units, m, P, held, fresh, self.loglik_terms)

    def solve(self, values: Array) -> Array:
        """The inverse covariance of the observations' rows, times a vector."""
        e, none = values.reshape(len(values), -1)[self.order], np.zeros((0, 0, 0))
        motion = self.motion._replace(shift=self.motion.shift[:0])
        steps.filter_means(motion, self.rows, self.kept, np.zeros((self.stack.kept, e.shape[1])), e, none)
        steps.smooth_means(motion, self.rows, self.kept, e, none)
        result = np.empty(values.shape)
        result[self.order] = e.reshape(values.shape)
        return result

    def span(self, t: int) -> slice:
        """Period t's rows."""
        return slice(*self.rows.starts[t : t + 2])

    def with_vector(self, t: int, z: sparse.csr_array) -> Array:
        """The covariance of the whole vector with some targets, before period t's rows."""
        kept = self.stack.kept
        return owned(np.hstack([z[:, :kept] @ self.kept.P[self.kept.slot[t]], z[:, kept:] @ self.motion.transient]).T)

    def pieces(self, targets: Index) -> list[Index]:
        """One period's targets, a bounded number at a time."""
        return np.array_split(targets, 1 + int(targets.size * self.stack.size / PIECE)) if targets.size else []

    def estimates(self, t: Index, loadings: Loadings, kind: str) -> Estimates:
        """The moments of targets in periods t."""
        kept, work, (mean, variance) = self.stack.kept, workspace(), np.zeros((2, t.size))
        r, N, later = np.zeros((kept, 1)), np.zeros((kept, kept)), False
        for period, targets in _by_period(t, self.periods, backwards=True):
            at, n = self.span(period), self.span(period).stop - self.span(period).start
            for piece in self.pieces(targets):
                z = loadings(piece)
                S = self.with_vector(period, z)
                mean[piece], variance[piece] = z[:, :kept] @ self.priors[period, :, 0], (z * S.T).sum(axis=1)
                if kind != "prior" and n:
                    steps.gather(self.rows, at.start, 0, 1.0, S, w := np.zeros((n, piece.size)))
                    L = self.kept.L[self.kept.ends[period] : self.kept.ends[period + 1]].reshape(n, n)
                    w = linalg.solve_triangular(L, w, lower=True, check_finite=False)
                    mean[piece] += self.e[at, 0] @ w
                    variance[piece] -= (w * w).sum(axis=0)
                    S[:kept] -= self.kept.U[at].T @ w
                if later:
                    mean[piece] += r[:, 0] @ S[:kept]
                    variance[piece] -= (N @ S[:kept] * S[:kept]).sum(axis=0)
            later = later or (kind == "smoothed" and n > 0)
            if later and period > t.min(initial=period):
                steps.smooth_period(self.rows, self.kept, period, r, self.e[at].copy(), work)
                steps.inform(self.rows, self.kept, period, N, work)
                steps.evolve(self.motion.transposed, period, r)
                steps.step_back(self.motion, period, N)
        counts = np.diff(self.rows.starts)
        squares = np.bincount(np.arange(self.periods).repeat(counts), self.e[:, 0] ** 2, self.periods)
        return Estimates(mean, variance, np.column_stack([counts, self.kept.logdet, squares]))

    def by_coupling(self, r: Array, weight: float) -> dict[int, tuple[Array, Array]]:
        """The slopes r x' - N G P and r. x and P are the smoothed mean and filtered covariance, a period ago."""
        stack, kept, work, found = self.stack, self.kept, workspace(), {}
        couplings = {b: block.coupling.over(0, 1)[:2] for b, block in enumerate(stack.system.blocks) if block.coupling}
        for b, (i, _) in couplings.items():
            found[b] = np.zeros((self.periods, i.size)), weight * r[:, stack.at[b]][:, :: len(stack.system.blocks[b].G)]
        N = np.zeros((stack.kept, stack.kept))
        for t in reversed(range(self.periods)):
            steps.inform(self.rows, kept, t, N, work)
            if t:
                U = kept.U[self.span(t - 1)]
                x, moved = weight * self.priors[t - 1, :, 0] + kept.P[t - 1] @ r[t - 1], kept.P[t - 1] - U.T @ U
                steps.evolve(self.motion.G, t, moved)
            else:
                steps.evolve(self.motion.G, t, moved := self.before.P.copy())
                x = weight * self.before.m[:, 0] + moved.T @ r[0]
            for b, (i, j) in couplings.items():
                at = stack.at[b]
                found[b][0][t] = r[t, at][i] * x[at][j] - (N[at] @ moved[:, at])[i, j]
            steps.step_back(self.motion, t, N)
        return found

    def draws(self, t: Index, loadings: Loadings, n: int, rng: np.random.Generator) -> Array:
        """Smoothed means, then departures: the errors that the smoother makes on data simulated from the model."""
        kept, moving, motion, work = self.stack.kept, self.stack.moving, self.motion, workspace()
        e, found = np.empty((len(self.e), 1 + n)), np.zeros((t.size, 1 + n))
        require_memory(16.0 * e.size, f"{n:,} draws given {len(e):,} rows", "Ask for fewer at a time.")

        def noise(root: Array) -> Array:
            return root @ rng.standard_normal((root.shape[1], n))

        # The miss is the filter's mean less the simulated truth, so filtering the truth's own noise keeps it up.
        miss, innovation, transient = noise(_root(self.before.P)), _root(motion.W), _root(motion.transient)
        for period, targets in _by_period(t, self.periods):
            steps.evolve(motion.G, period, miss)
            miss[:moving] += noise(innovation)
            miss[motion.soft] += noise(_root(self.kept.held[period]))
            if len(jumps := motion.jumps[motion.jumps[:, 0] == period]):
                where = jumps[:, 1].astype(int), jumps[:, 2].astype(int)
                miss[:moving] += noise(_root(sparse.coo_array((jumps[:, 3], where), motion.W.shape).toarray()))
            at, passing = self.span(period), noise(transient)
            for piece in self.pieces(targets):
                z = loadings(piece)
                found[piece, 0], found[piece, 1:] = (
                    z[:, :kept] @ self.priors[period, :, 0],
                    z @ np.vstack([miss, passing]),
                )
            errors = np.sqrt(self.rows.V[at, None]) * rng.standard_normal((at.stop - at.start, n))
            steps.gather(self.rows, at.start, kept, -1.0, passing, errors)
            steps.filter_period(self.rows, self.kept, period, miss, errors, work)
            e[at, 0], e[at, 1:] = self.e[at, 0], errors
        r = np.zeros((kept, 1 + n))
        for period, targets in _by_period(t, self.periods if len(e) else 0, backwards=True):
            at, passing = self.span(period), np.zeros((len(motion.transient), 1 + n))
            steps.smooth_period(self.rows, self.kept, period, r, e[at], work)
            if targets.size:
                steps.scatter(self.rows, at.start, kept, 1.0, e[at], passing)
                change = np.vstack([self.kept.P[self.kept.slot[period]] @ r, motion.transient @ passing])
                for piece in self.pieces(targets):
                    found[piece] += loadings(piece) @ change
            steps.evolve(motion.transposed, period, r)
        return found


def _root(C: Array) -> Array:
    return Root(C).S if C.size else C


def _by_period(t: Index, periods: int, backwards: bool = False) -> Iterator[tuple[int, Index]]:
    order = np.argsort(t, kind="stable")
    starts = t[order].searchsorted(np.arange(periods + 1))
    for period in range(periods)[:: -1 if backwards else 1]:
        yield period, order[starts[period] : starts[period + 1]]


def _kept_states(obs: ObservationSet) -> int:
    return sum(size for b, size in enumerate(obs.sizes) if b not in obs.layout.transient)


class DenseEngine(Engine[DenseState]):
    """See `Engine`."""

    name, couples_units = "dense", True

    @staticmethod
    def cost(obs: ObservationSet) -> float:
        if obs.layout.timed:
            return np.inf
        n = np.bincount(obs.rows.t - obs.begin, minlength=obs.end - obs.begin).astype(float)
        kept, size, width = _kept_states(obs), sum(obs.sizes), obs.layout.loaded[0].size
        each = n**3 / 3 + n * kept * (n + kept) + 10 * (width + 4) * n * (n + size) + 60.0 * kept**2
        return WINDOW_OVERHEAD + 100.0 * size**2 + float(np.sum(1e5 + each))

    solver_cost = cost

    @staticmethod
    def state_bytes(obs: ObservationSet) -> float:
        return 8.0 * _kept_states(obs) ** 2 + 16.0 * sum(n * n for n in obs.n_units)

    def start(self) -> DenseState:
        none, m = np.zeros((0, 0)), np.zeros((0, self.system.responses))
        return DenseState(0, (0,) * len(self.system.blocks), m, none, none, True, LoglikTerms())

    def from_known_state(self, last: list[Array], periods: int) -> DenseState:
        stack = Stack(self.system, tuple(map(len, last)))
        m = np.concatenate(
            [np.zeros(0), *(last[b].ravel() for kind in (MOVING, CONSTANT) for b in stack.of_kind(kind))]
        )
        return self.start()._replace(periods=periods, n_units=stack.n_units, m=m[:, None], P=np.zeros((m.size, m.size)))

    def filter(self, state: DenseState, obs: ObservationSet) -> DenseState:
        return Sweep(Stack(self.system, obs.n_units), state, obs).after

    def loglik_terms(self, obs: ObservationSet) -> LoglikTerms:
        return self.solver(obs).loglik_terms

    def solver(self, obs: ObservationSet) -> Sweep:
        return Sweep(Stack(self.system, obs.n_units), self.start(), obs)

    def gradient(self, obs: ObservationSet, scale: Scale | None) -> tuple[LoglikTerms, Gradient]:
        coupled, V = any(block.coupling is not None for block in self.system.blocks), self.system.V
        sweep = Sweep(Stack(self.system, obs.n_units), self.start(), obs, np.arange(obs.end) if coupled else None)
        stack, motion, rows, q = sweep.stack, sweep.motion, sweep.rows, sweep.e.shape[1]
        posterior = sweep.loglik_terms.revise(scale)
        whiten = (
            np.eye(q) if posterior is None else np.linalg.inv(np.linalg.cholesky(np.atleast_2d(posterior.estimate)))
        )
        alpha, r = owned(sweep.e @ whiten.T), np.zeros((sweep.periods, stack.kept, q))
        steps.smooth_means(motion, rows, sweep.kept, alpha, r)
        passing, start = np.zeros((sweep.periods, len(motion.transient), q)), r[0].copy()
        for t in range(sweep.periods if passing.size else 0):
            steps.scatter(rows, rows.starts[t], stack.kept, 1.0, alpha[sweep.span(t)], passing[t])
        steps.evolve(motion.transposed, 0, start)
        *traces, by_row = steps.trace_slopes(motion, rows, sweep.kept)
        by_W, by_C0, by_transient = (
            (np.tensordot(score, score, ((0, 2), (0, 2))) - q * trace) / 2
            for score, trace in zip((r[:, : stack.moving], start[None], passing), traces, strict=True)
        )
        slopes = Gradient([], [], np.bincount(sweep.noise, (alpha**2).sum(axis=1) - q * by_row, V.size) / 2, [])
        spare = slice(obs.spare_count.size)
        slopes.V[spare] += (whiten[0, 0] ** 2 * obs.spare_squares / V[spare] - obs.spare_count) / V[spare] / 2
        for block, at, kind, n_units in zip(self.system.blocks, stack.at, stack.kinds, stack.n_units, strict=True):
            shape, own = (n_units, len(block.G)) * 2, slice(at.start - stack.kept, at.stop - stack.kept)
            W = by_W[at, at] if kind == MOVING else None if kind == CONSTANT else by_transient[own, own]
            C0 = by_C0[at, at] if kind in (MOVING, CONSTANT) else None
            slopes.append(block, *(None if slope is None else slope.reshape(shape) for slope in (W, C0)))
        return sweep.loglik_terms, slopes._replace(
            coupled=sweep.by_coupling(r[:, :, 0], whiten[0, 0]) if coupled else None
        )

    def _asked(self, state: DenseState, obs: ObservationSet) -> tuple[Sweep, Index, Loadings]:
        assert obs.asked is not None
        (rows, target, count, kriged), stack = obs.asked, Stack(self.system, obs.n_units)
        t, Z = np.zeros(count, int), stack.matrix(rows, target, count)
        t[target] = rows.t - obs.begin

        def loadings(targets: Index) -> sparse.csr_array:
            z = Z[targets].toarray() if kriged else Z[targets]
            for spread in kriged:
                F, found = self.system.layout.F[spread.block], spread.loadings(targets)
                z[:, stack.at[spread.block]] += (found.reshape(-1, len(F)) @ F).reshape(targets.size, -1)
            return z

        return Sweep(stack, state, obs, np.unique(t)), t, loadings

    def signal_moments(self, state: DenseState, obs: ObservationSet, kind: str) -> Estimates:
        sweep, t, loadings = self._asked(state, obs)
        return sweep.estimates(t, loadings, kind)

    def draw(self, state: DenseState, obs: ObservationSet, n: int, rng: np.random.Generator) -> Array:
        sweep, t, loadings = self._asked(state, obs)
        return sweep.draws(t, loadings, n, rng)

    def _where(self, stack: Stack, block: int, at: slice) -> Index:
        return np.arange(stack.size)[stack.at[block]].reshape(stack.n_units[block], -1)[:, at]

    def last(self, state: DenseState, block: int, at: slice) -> Estimates:
        where = self._where(Stack(self.system, state.n_units), block, at)
        return Estimates(state.m[where, 0], state.P.diagonal()[where])

    def states(self, obs: ObservationSet, block: int, at: slice, kind: str) -> Estimates:
        stack, periods = Stack(self.system, obs.n_units), np.arange(obs.end - obs.begin)
        where, each = self._where(stack, block, at), sparse.eye_array(stack.size, format="csr")
        sweep = Sweep(stack, self.start(), obs, periods)
        mean, variance, sums = sweep.estimates(
            periods.repeat(where.size), lambda i: each[where.flat[i % where.size]], kind
        )
        return Estimates(mean.reshape(-1, *where.shape), variance.reshape(-1, *where.shape), sums)
