"""One window of the grouped filter: eliminate the groups, solve for what they share, and hand on a new state.

Everything shared is linear in one standard normal vector: the state's z, any jumps, and each shared unit's
innovations. Its posterior precision is one dense matrix. A window of all periods is the batch method; a window of one
period is the online one.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import blas, lapack

from dhm.runtime.jit import Array, Index, owned
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import in_parallel
from dhm.statespace.grouped.elimination import Elimination, eliminate
from dhm.statespace.grouped.filter import Local
from dhm.statespace.grouped.state import GroupedState, times, widened
from dhm.statespace.system.equations import System
from dhm.statespace.system.observations import Window
from dhm.statespace.system.path import Path, Root, TimedPath
from dhm.statespace.system.windows import MOST_SHARDS, SHARD_WORK


def shards(window: Window, work_per_row: float) -> list[Index]:
    """The groups, in pieces that can run side by side."""
    count = min(MOST_SHARDS, int(window.y.size * work_per_row / SHARD_WORK), window.order.size)
    return [window.order] if count < 2 else np.array_split(window.order, count - count % 2)


class SharedPrior:
    """The signals and the last shared states as linear maps of the standard normal vector."""

    def __init__(self, system: System, state: GroupedState, window: Window, known: dict[tuple[int, int], Path]) -> None:
        self.paths: list[Path] = []
        self.held = list(state.held)
        # For each jump: its block, unit and period, its place in the vector, and the root of its variance.
        self.jumps: list[tuple[int, int, int, slice, Array]] = []
        self.dense = state.rank
        for b, (F, block, x) in enumerate(zip(system.layout.F[1:], system.blocks[1:], state.shared, strict=True)):
            key = (b, 1 if b < system.layout.constant else window.periods)
            if block.inflate is not None:
                if state.fresh:
                    moved = block.G @ x[0, :, 1:]
                    self.held[b] = block.inflate * (moved @ moved.T)
                known.pop(key, None)
            if block.flow is not None:
                known[key] = TimedPath(F, *block.flow.steps(window.begin, window.begin + window.periods))
            elif key not in known:
                known[key] = Path(F, block.G, block.W + self.held[b], key[1])
            self.paths.append(known[key])
            for jump in block.jumps:
                if 0 <= (t := jump.period - window.begin) < window.periods:
                    S = Root(jump.variance).S
                    for unit in jump.units:
                        self.jumps.append((b, unit, t, slice(self.dense, self.dense + S.shape[1]), S))
                        self.dense += S.shape[1]
        self.moved = [path.start @ widened(x, 1 + self.dense) for path, x in zip(self.paths, state.shared, strict=True)]
        for b, unit, t, at, S in self.jumps:
            self.moved[b][unit, :, 1:][:, at] = self.paths[b].response(t) @ S
        self.signals_at: list[slice] = []
        self.innovations_at: list[slice] = []
        self.count, self.size = 0, self.dense
        for path, x in zip(self.paths, self.moved, strict=True):
            self.signals_at.append(slice(self.count, self.count + len(x) * path.signals))
            self.innovations_at.append(slice(self.size, self.size + len(x) * path.root.rank))
            self.count, self.size = self.signals_at[-1].stop, self.innovations_at[-1].stop
        self.head = np.empty((self.count, 1 + self.dense))
        for path, x, at in zip(self.paths, self.moved, self.signals_at, strict=True):
            self.head[at] = x[:, : path.signals].reshape(-1, 1 + self.dense)

    def pull(self, X: Array) -> Array:
        """A' X, where the signals are their mean + A (the vector)."""
        result, width = np.empty((self.size, X.shape[1])), X.shape[1]
        np.matmul(self.head[:, 1:].T, X, out=result[: self.dense])
        for path, x, signals, own in zip(self.paths, self.moved, self.signals_at, self.innovations_at, strict=True):
            out = result[own].reshape(len(x), path.root.rank, width)
            np.matmul(path.root.S[: path.signals].T, X[signals].reshape(len(x), path.signals, width), out=out)
        return result

    def push(self, columns: Array) -> Array:
        """The signals' columns, from the vector's. The first is a mean."""
        result, width = self.head[:, 1:] @ columns[: self.dense], columns.shape[1]
        result[:, 0] += self.head[:, 0]
        for path, x, signals, own in zip(self.paths, self.moved, self.signals_at, self.innovations_at, strict=True):
            innovations = columns[own].reshape(len(x), path.root.rank, width)
            result[signals] += (path.root.S[: path.signals] @ innovations).reshape(-1, width)
        return result

    def last_states(self, b: int) -> Array:
        """Block b's last state, (units, states, 1 + size): its prior mean, then its loadings on the vector."""
        path, first = self.paths[b], 1 + self.innovations_at[b].start
        last, rank = widened(self.moved[b][:, path.signals :].copy(), 1 + self.size), path.root.rank
        for unit in range(len(last)):
            last[unit, :, first + unit * rank : first + (unit + 1) * rank] = path.root.S[path.signals :]
        return last


class Step:
    """The posterior of the vector after one window. With `onward`, the state that follows it too.

    With `reusable`, it keeps the groups' gains, so that more columns of data can pass through it.
    """

    def __init__(
        self,
        system: System,
        local: Local,
        before: GroupedState,
        window: Window,
        known: dict,
        onward: bool = True,
        reusable: bool = False,
    ) -> None:
        flow = system.blocks[0].flow
        self.local = local = local if flow is None else local.within(flow, window)
        self.before, self.window, self.onward = before, window, onward
        self.prior = prior = SharedPrior(system, before, window, known)
        self.observed = bool((window.target < 0).any())
        self.loglik_terms, self.mean = before.loglik_terms, np.zeros(prior.size)
        self.factor: Array | None = None
        if self.observed or onward or reusable:
            kept, H, score, sums = self._eliminate(system, local, window.t.size * reusable)
            if reusable:
                self.kept = kept
            self.loglik_terms = self.loglik_terms.plus(tuple(sums.tolist()))
            if self.observed and prior.size:
                self._solve(kept, H, score)
            if onward:
                self.after = self._hand_on(kept)

    def _eliminate(self, system: System, local: Local, rows: int) -> tuple[Elimination, Array, Array, Array]:
        (groups, p), count, window, onward = self.before.m.shape, self.prior.count, self.window, self.onward
        kept = Elimination(
            self.before.m.copy(),
            self.before.P.copy(),
            np.empty((groups, p)),
            np.empty((groups, p, p)),
            np.zeros((groups if self.before.L.size else 0, p, count)),
            np.empty((groups if onward else 0, p, p)),
            np.zeros((groups if onward else 0, p, count)),
            np.empty((rows, p)),
            np.empty((rows, p)),
            np.empty(rows),
        )
        u, width = owned(self.prior.head[:, 0]), window.slot.shape[1] * (1 if local.forgets else window.periods)
        pieces = shards(window, (100 + width) * (1 + p) / (1 + count**2 / max(window.y.size, 1)))
        totals = in_parallel(lambda piece: eliminate(local, window, piece, system.V, u, kept), pieces)
        H, score, sums = next(totals)
        for more in totals:
            H, score, sums = H + more[0], score + more[1], sums + more[2]
        return kept, H, score, sums

    def _solve(self, kept: Elimination, H: Array, score: Array) -> None:
        prior, L = self.prior, self.before.L
        precision = prior.pull(prior.pull(H + H.T).T)
        pulled = prior.pull(score[:, None])[:, 0]
        if L.size:
            rank = L.shape[2]
            flat = L.reshape(-1, rank)
            cross = prior.pull(kept.cross.reshape(len(flat), -1).T @ flat)
            precision[:, :rank] += cross
            precision[:rank] += cross.T
            precision[:rank, :rank] += flat.T @ _each(kept.N, L).reshape(flat.shape)
            pulled[:rank] += kept.r.ravel() @ flat
        precision.flat[:: prior.size + 1] += 1.0
        self.factor, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(self.loglik_terms.logdet + self.loglik_terms.squares):
            raise np.linalg.LinAlgError("the shared states' precision is not positive definite")
        self.mean = lapack.dpotrs(self.factor, pulled, lower=1)[0]
        logdet = 2 * float(np.log(self.factor.diagonal()).sum())
        self.loglik_terms = self.loglik_terms.plus((0.0, logdet, -float(pulled @ self.mean)))

    @lazy
    def root(self) -> Array:
        """An upper triangular root of the vector's posterior covariance."""
        return np.eye(self.prior.size) if self.factor is None else lapack.dtrtri(self.factor, lower=1)[0].T

    def _settle(self, loadings: Array) -> Array:
        """Loadings on the vector, turned into loadings on the next z. The argument is overwritten."""
        if self.factor is None or not loadings.size:
            return loadings
        flat = loadings.reshape(-1, self.prior.size)
        return blas.dtrmm(1.0, self.root.T, flat.T, lower=1, overwrite_b=1).T.reshape(loadings.shape)

    def _hand_on(self, kept: Elimination) -> GroupedState:
        before, prior, (groups, p) = self.before, self.prior, self.before.m.shape
        by_signal = kept.by_signal.reshape(groups * p, prior.count)
        L = owned(prior.pull(by_signal.T).T).reshape(groups, p, prior.size)
        L[:, :, : before.L.shape[2]] += _each(kept.by_start, before.L)
        m = kept.m + times(L, self.mean)
        shared = []
        for b in range(len(prior.paths)):
            last = prior.last_states(b)
            last[:, :, 0] += last[:, :, 1:] @ self.mean
            last[:, :, 1:] = self._settle(last[:, :, 1:].copy())
            shared.append(last)
        return replace(
            before,
            periods=before.periods + self.window.periods,
            m=m,
            P=kept.P,
            L=self._settle(L),
            shared=tuple(shared),
            rank=prior.size,
            held=tuple(prior.held),
            fresh=self.observed,
            loglik_terms=self.loglik_terms,
        )


def _each(M: Array, X: Array) -> Array:
    """M[g] X[g] for every group."""
    return M * X if M.shape[1] == 1 else M @ X
