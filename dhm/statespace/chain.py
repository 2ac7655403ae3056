"""The Gibbs sampler of Paez and Gamerman: every level by FFBS, then each variance from its conjugate conditional."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dhm.errors import ModelError, warn
from dhm.statespace.convergence import of_chains
from dhm.statespace.evidence import Scale
from dhm.statespace.jit import Array
from dhm.statespace.machine import require_memory, serial_blas
from dhm.statespace.matrices import Matrices
from dhm.statespace.progress import Progress
from dhm.statespace.run import Pass, Run, whole_number
from dhm.statespace.sequence import Log
from dhm.statespace.stretch import Equations, Stretch

if TYPE_CHECKING:
    from dhm.statespace.hierarchy import DHM

FIRST_SWEEPS, MOST_SWEEPS = 250, 8000


def draw_inverse_wishart(df: float, squares: Array, rng: np.random.Generator) -> Array:
    """One draw, by Bartlett's decomposition."""
    size = len(squares)
    bartlett = np.tril(rng.standard_normal((size, size)), -1) + np.diag(np.sqrt(rng.chisquare(df - np.arange(size))))
    root = np.linalg.solve(bartlett, np.linalg.cholesky(squares).T)
    return root.T @ root


def _with(equations: Equations, values: dict[str, Any]) -> Equations:
    def filled(old: Matrices) -> Matrices:
        if old.name not in values:
            return old
        value = np.asarray(values[old.name])
        return Matrices(old.name, value[None] if value.ndim else [value], False)

    return equations._replace(variances=tuple(map(filled, equations.variances)), W=filled(equations.W))


def _errors(below: Any, X: Matrices, above: Any) -> Any:
    """Each period's departure of one level from what the level above predicts."""
    if isinstance(X.items, np.ndarray):
        return below - (X.items @ above[:, :, None])[:, :, 0]
    return [below[t] - X.at(t) @ above[t] for t in range(len(below))]


def sweep(model: DHM, y: Any, values: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """One pass: the scale with the states integrated out, then all levels jointly, then the variances."""
    equations, k = _with(model._equations, values), model.levels
    smoothed = Pass(model._start, [Stretch(equations, y, model._start.m.size)], model._scale, k)
    levels, before, factor = smoothed.sample(1, range(k + 1), rng)
    levels = [level[0] if isinstance(level, np.ndarray) else [period[0] for period in level] for level in levels]
    above = [*levels[1:], np.vstack([before, levels[k][:-1]])]
    drawn: dict[str, Any] = {"scale": factor[0]}
    for i, (V, X) in enumerate(
        zip((*equations.variances, equations.W), (*equations.designs, equations.G), strict=True)
    ):
        if V.name in model._priors:
            (df, squares), errors = model._priors[V.name], _errors(levels[i], X, above[i])
            if np.ndim(squares):
                errors = np.asarray(errors)
                drawn[V.name] = draw_inverse_wishart(df + len(errors), squares + errors.T @ errors / factor[0], rng)
            else:
                errors = np.concatenate(errors) if isinstance(errors, list) else errors.ravel()
                drawn[V.name] = Scale(df + errors.size, squares + errors @ errors / factor[0]).draw(rng, 1)[0]
    return drawn


def _monitored(values: dict[str, Any], names: list[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for name in names:
        value = values[name]
        found |= {f"{name}[{i},{i}]": v for i, v in enumerate(np.diag(value))} if np.ndim(value) else {name: value}
    return found


@serial_blas()
def sample_variances(model: DHM, y: Any, draws: int | None, warmup: int, chains: int, seed: Any, show: Any) -> Chain:
    """Run the chains side by side, until they converge or reach the length asked for."""
    names = [*model._priors, *(["scale"] if model._scale else [])]
    if not names:
        raise ModelError("No variance has a prior, so there is nothing to sample. Use filter(y).sample(n).")
    *generators, later = np.random.default_rng(seed).spawn(whole_number(chains, "chains") + 1)
    length = FIRST_SWEEPS if draws is None else -(-whole_number(draws, "draws") // chains)
    warmup, paths = whole_number(warmup, "warmup", 0), []
    for rng in generators:
        spread = {name: rng.lognormal() * squares / df for name, (df, squares) in model._priors.items()}
        paths.append([spread])
    with Progress("Gibbs sweeps", None, show) as progress:
        while True:
            progress.total = chains * (warmup + length)
            for path, rng in zip(paths, generators, strict=True):
                while len(path) <= warmup + length:
                    path.append(sweep(model, y, path[-1], rng))
                    progress.advance()
            kept = [[_monitored(values, names) for values in path[1 + warmup :]] for path in paths]
            convergence = of_chains(np.array([[list(values.values()) for values in path] for path in kept]))
            if draws is not None or convergence.reached() or length >= MOST_SWEEPS:
                break
            length *= 2
    if not convergence.reached():
        warn(
            f"The chains have not converged: {convergence.worst(list(kept[0][0]))}. Ask for more draws. If a variance "
            "is near zero, dhm.Model's sampler mixes far better."
        )
    values = [values for path in paths for values in path[1 + warmup :]][:draws]
    ess, rhat = (dict(zip(kept[0][0], found.tolist(), strict=True)) for found in convergence)
    return Chain(model, y, values, int(later.integers(2**63)), ess, rhat)


class Chain:
    """The result of `DHM.gibbs`. Draws are on the first axis, chain after chain.

    Attributes
    ----------
    variances : list
        For each level, the draws of V: (draws,) under `InverseGamma`, which stands for that multiple of the identity,
        and (draws, r, r) under `InverseWishart`. None where V was known.
    W : array or None
        Likewise.
    scale : (draws,) array or None
    ess, rhat : dict
        For each variance, or each diagonal entry.
    """

    def __init__(
        self, model: DHM, y: Any, values: list[dict[str, Any]], seed: int, ess: dict[str, float], rhat: dict[str, float]
    ) -> None:
        self._model, self._y, self._values, self._seed, self.ess, self.rhat = model, y, values, seed, ess, rhat
        names = model._named_variances
        *self.variances, self.W = (np.array([v[name] for v in values]) if name in values[0] else None for name in names)
        self.scale = np.array([v["scale"] for v in values]) if model._scale else None

    def states(self, level: int | None = None) -> Any:
        """A path of one level for each draw, (draws, T, r). They are drawn when asked for, and agree across levels."""
        model = self._model
        return self._paths(lambda _, past: Pass(model._start, [past], model._scale, model.levels), level)

    def forecast(
        self, h: int, level: int = 0, *, designs: Any = None, variances: Any = None, G: Any = None, W: Any = None
    ) -> Any:
        """A path over the next h periods for each draw, (draws, h, r). Keywords are as for `Run.forecast`."""
        model = self._model
        ahead = model._equations.continued(designs, variances, G, W)
        given = {new.name for new, old in zip(ahead.all(), model._equations.all(), strict=True) if new is not old}

        def future(values: dict[str, Any], past: Stretch) -> Pass:
            equations = _with(ahead, {name: value for name, value in values.items() if name not in given})
            return Run(model, model._start, Log())._extended(past)._ahead(h, equations)

        return self._paths(future, level)

    @serial_blas()
    def _paths(self, make: Callable[[dict[str, Any], Stretch], Pass], level: int | None) -> Any:
        model, rng, paths = self._model, np.random.default_rng(self._seed), []
        with Progress("Drawing paths", len(self._values)) as progress:
            for values in self._values:
                past = Stretch(_with(model._equations, values), self._y, model._start.m.size)
                paths.append(make(values, past).sample(1, [level], rng, np.array([values["scale"]]))[0][0])
                size = 16.0 * len(self._values) * sum(part.size for part in paths[0])
                require_memory(size, f"A path for each of {len(self._values):,} draws", "Keep fewer draws.")
                progress.advance()
        if isinstance(paths[0], list):
            return [np.concatenate(period) for period in zip(*paths, strict=True)]
        return np.concatenate(paths)

    def __repr__(self) -> str:
        return f"<Chain of {len(self._values):,} draws of {', '.join(self.ess)}>"
