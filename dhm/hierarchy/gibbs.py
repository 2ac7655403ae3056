"""The Gibbs sampler of Paez and Gamerman: every level by FFBS, then each variance from its conjugate conditional.

With several responses, multiplying every V and W by a number and dividing Sigma by it barely changes the likelihood.
Conditional draws cross that ridge in tiny steps, so each sweep also proposes a move along it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dhm.arguments import Seed, whole_number
from dhm.errors import ModelError, warn
from dhm.hierarchy.draws import Chain, monitored, run_at
from dhm.hierarchy.matrices import ByPeriod, Matrices, first_partial_row
from dhm.hierarchy.passes import Pass
from dhm.hierarchy.segment import Segment, filter_inputs
from dhm.hierarchy.variance_priors import Variance, VariancePrior, with_values
from dhm.runtime.jit import Array
from dhm.runtime.machine import serial_blas
from dhm.runtime.progress import Progress
from dhm.sampling.convergence import GOOD_ESS
from dhm.sampling.driver import TASK_FLOPS, Chains
from dhm.statespace.kalman.recursion import kalman_filter
from dhm.statespace.system.loglik import LoglikTerms, Scale

if TYPE_CHECKING:
    from dhm.hierarchy.model import DHM

Settled = dict[str, Any]  # each variance's value, by name
FIRST_SWEEPS, MOST_SWEEPS = 250, 8000


def draw_inverse_wishart(df: float, squares: Array, rng: np.random.Generator) -> Array:
    """One draw, by Bartlett's decomposition."""
    size = len(squares)
    bartlett = np.tril(rng.standard_normal((size, size)), -1) + np.diag(np.sqrt(rng.chisquare(df - np.arange(size))))
    root = np.linalg.solve(bartlett, np.linalg.cholesky(squares).T)
    return root.T @ root


def _draw(prior: VariancePrior, loglik_terms: LoglikTerms, rng: np.random.Generator) -> Variance:
    """A variance from its conjugate conditional, block by block."""
    parts = []
    for block, share in zip(prior.blocks, prior.shares(loglik_terms), strict=True):
        df, squares = block.df + share.n, block.squares + share.squares
        parts.append(draw_inverse_wishart(df, squares, rng) if np.ndim(squares) else Scale(df, squares).draw(rng, 1)[0])
    return prior.value(parts)


def _errors(below: ByPeriod, X: Matrices, above: Any, q: int) -> Array:
    """(rows, q): each period's departure of one level from what the level above predicts, end to end."""
    if isinstance(X.items, np.ndarray):
        return np.reshape(below, (-1, q)) - (X.items @ above.reshape(*above.shape[:2], q)).reshape(-1, q)
    return np.concatenate([below[t] - X.at(t) @ above[t] for t in range(len(below))]).reshape(-1, q)


def _square(prior: VariancePrior, value: Variance, q: int) -> Array:
    """A value of Sigma's prior as a q x q matrix."""
    return Matrices("scale", [prior.filling(value, q)], False).dense(0, 1, q)[0]


def complete_rows(model: DHM, y: Any, values: Settled, rng: np.random.Generator) -> Any:
    """The data with the gaps in partly seen rows drawn, so that the responses share one recursion again.

    The states are integrated out. Given them, a small V1 would hold each gap where it last was.
    """
    (drawn,), _, _ = run_at(model, y, values)._pass.sample(1, [0], rng)

    def filled(seen: Array, draw: Array) -> Array:
        missing = np.isnan(seen)
        return np.where(missing & ~missing.all(axis=-1, keepdims=True), draw[0], seen)

    if isinstance(y, list):
        return [filled(seen, draw) for seen, draw in zip(y, drawn, strict=True)]
    return filled(y, np.asarray(drawn))


def slide(
    model: DHM, sigma: VariancePrior, y: ByPeriod, values: Settled, rng: np.random.Generator
) -> tuple[Segment, LoglikTerms]:
    """A Metropolis step that multiplies every learned V and W by one number, with Sigma and the states integrated out.

    Returns the data prepared at the variances it ends on, and their log-likelihood about Sigma.
    """
    priors, (p, q) = model._priors, model._start.m.shape

    def at(factor: float) -> tuple[Segment, LoglikTerms, float]:
        moved = {name: prior.times(values[name], factor) for name, prior in priors.items()}
        segment = Segment(with_values(model._equations, priors, moved), y, p)
        loglik_terms = kalman_filter(model._start, *filter_inputs([segment], p)).loglik_terms.plus(segment.rest)
        loglik = sum(share.loglik(block) for block, share in zip(sigma.blocks, sigma.shares(loglik_terms), strict=True))
        return segment, loglik_terms, loglik

    here = at(1.0)
    if not priors:
        return here[:2]
    # The priors and C0 set the ridge's length. A known V or W shortens it, so some steps are much smaller.
    df = p * q + sum(b.df * d for one in (*priors.values(), sigma) for b, d in zip(one.blocks, one.sizes, strict=True))
    factor = rng.lognormal(0.0, rng.choice([3.0, 3.0, 0.75]) * np.sqrt(2 / df))
    there = at(factor)
    gain = there[2] - here[2] + sum(prior.log_ratio(values[name], factor) for name, prior in priors.items())
    return (there if gain > -rng.exponential() else here)[:2]


def sweep(model: DHM, y: ByPeriod, values: Settled, rng: np.random.Generator) -> Settled:
    """One pass: the scale with the states integrated out, then all levels jointly, then the variances."""
    k, p, q = model.levels, len(model._start.m), model._start.m[0].size
    if first_partial_row(y):
        y = complete_rows(model, y, values, rng)
    scale: Scale | Array | None
    if model._responses and (sigma := model._scale_prior):
        segment, loglik_terms = slide(model, sigma, y, values, rng)
        scale = _square(sigma, _draw(sigma, loglik_terms, rng), q)
    else:
        segment, scale = Segment(with_values(model._equations, model._priors, values), y, p), model._scale
    levels, before, (factor,) = Pass(model._start, [segment], scale, k).sample(1, range(k + 1), rng)
    levels = [level[0] if isinstance(level, np.ndarray) else [period[0] for period in level] for level in levels]
    above, equations = [*levels[1:], np.concatenate([before, levels[k][:-1]])], segment.equations
    drawn: Settled = {"scale": factor}
    whitener = np.linalg.inv(np.linalg.cholesky(factor)) if q > 1 else np.reshape(factor**-0.5, (1, 1))
    for i, (name, X) in enumerate(zip(model._named_variances, (*equations.designs, equations.G), strict=True)):
        if prior := model._priors.get(name):
            # Whitened across the responses, each of them in each copy of the block is one independent vector.
            errors = (whitener @ _errors(levels[i], X, above[i], q).T).reshape(-1, prior.width)
            drawn[name] = _draw(prior, LoglikTerms(len(errors), 0.0, errors.T @ errors), rng)
    return drawn


class ConjugateMoves(NamedTuple):
    """See `Moves`."""

    model: DHM
    y: ByPeriod
    cost: float = TASK_FLOPS

    def sweep(self, values: Settled, rng: np.random.Generator, tuning: bool) -> Settled:
        return sweep(self.model, self.y, values, rng)

    def watched(self, values: Settled) -> Array:
        return np.array(list(monitored(self.model, values).values()))

    def keep(self, values: Settled, rng: np.random.Generator) -> Settled:
        return values


def _scattered(model: DHM, rng: np.random.Generator) -> Settled:
    """A starting point, different for each chain."""
    values = {name: prior.times(prior.typical(), rng.lognormal()) for name, prior in model._priors.items()}
    if model._responses and (sigma := model._scale_prior):
        sigma.require_size(model._responses[0], "responses")
        values["scale"] = rng.lognormal() * _square(sigma, sigma.typical(), *model._responses)
    elif model._responses:
        values["scale"] = model._sigma
    return values


@serial_blas()
def sample_variances(
    model: DHM, y: ByPeriod, draws: int | None, warmup: int, chains: int, seed: Seed, show: bool | None
) -> Chain:
    """Run the chains side by side, until they converge or reach the length asked for."""
    if not model._priors and not model._scale_prior:
        raise ModelError("No variance has a prior, so there is nothing to sample. Use filter(y).sample(n).")
    *generators, later = np.random.default_rng(seed).spawn(whole_number(chains, "chains") + 1)
    length = FIRST_SWEEPS if draws is None else -(-whole_number(draws, "draws") // chains)
    warmup, starts = whole_number(warmup, "warmup", 0), [(_scattered(model, rng), rng) for rng in generators]
    with Progress("Gibbs sweeps", None, show) as progress:
        moves, run = ConjugateMoves(model, y), Chains[Settled, Settled](starts, progress)
        run.extend(moves, warmup)
        _, convergence, kept = run.sample(moves, length, MOST_SWEEPS if draws is None else length, GOOD_ESS)
    values, names = list(kept.values())[:draws], list(monitored(model, kept[0]))
    if not convergence.reached():
        warn(
            f"The chains have not converged: {convergence.worst(names)}. Ask for more draws. If a variance "
            "is near zero, dhm.Model's sampler mixes far better."
        )
    ess, rhat = (dict(zip(names, found.tolist(), strict=True)) for found in convergence)
    return Chain(model, y, values, int(later.integers(2**63)), ess, rhat)
