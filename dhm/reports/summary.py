"""Tables of hyperparameters and constant coefficients."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dhm.arguments import is_number, tails
from dhm.columns import CellValues, Lag, Surface
from dhm.columns.loadings import Loadings
from dhm.data.schema import Schema
from dhm.data.tables import beside
from dhm.errors import ModelError
from dhm.inference.posterior import Posterior
from dhm.inference.proposal import weighted_quantiles
from dhm.inference.sample import systematic
from dhm.matching import matched
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.states import constants
from dhm.priors import LogNormal, Normal, Prior
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas
from dhm.sampling.convergence import effective_size, of_chains, of_weighted
from dhm.statespace.system.loglik import LoglikTerms
from dhm.terms import Intercept, Regression, Term
from dhm.terms.lattice import SIDES

COLUMNS = ["mean", "sd", "lower", "upper"]


def describe(mixture: Mixture, interval: float) -> dict[str, Array]:
    """The columns of a summary, for states."""
    mean, variance = mixture.moments()
    return dict(zip(COLUMNS, (mean, np.sqrt(variance), *map(mixture.quantile, tails(interval))), strict=True))


def learned_values(posterior: Posterior, points: Array) -> pd.DataFrame:
    """The learned quantities at each point."""
    names, values = posterior.space.reported(points)
    if count := values.shape[1] - len(names):
        history = posterior.history
        labels = history.schema.group_labels(history.design.noise or 0, np.arange(count)).values()
        names += [f"obs.sd[{','.join(map(str, group))}]" for group in zip(*labels, strict=True)]
    return pd.DataFrame(values, columns=names)


def require_draws(draws: pd.DataFrame, method: str) -> None:
    """Refuse a fit whose hyperparameters are one point."""
    if len(draws) == 1 or not len(draws.columns):
        advice = 'Fit it by "auto".' if len(draws.columns) else 'Give some variance a prior, and use "auto".'
        raise ModelError(f'A fit by "{method}" has no draws. {advice}')


def prior_draws(posterior: Posterior, count: int = 2000) -> pd.DataFrame:
    """Draws of the learned quantities from their priors, each group's noise apart."""
    space, rng = replace(posterior.space, pool=None), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        draws = pd.DataFrame([space.report(space.draw(rng), learned=True) for _ in range(count if space.places else 0)])
    return draws.clip(upper=1e100)


def _scale_laws(posterior: Posterior) -> list[Any]:
    """The common scale's posterior at each point."""
    sampled = map(LoglikTerms.of, posterior.outcome.sample.loglik_terms)
    return [
        e.revise(posterior.scale)
        for e in (sampled if posterior.sampled else [posterior.modal.loglik_terms(posterior.history)])
    ]


def _drawn_scales(laws: list[Any], at: Index, rng: np.random.Generator) -> Array:
    """The common scale, drawn from some of these laws."""
    draws = np.empty((at.size, *np.shape(laws[0].squares)))
    for i in np.unique(at):
        draws[at == i] = laws[i].draw(rng, np.count_nonzero(at == i))
    return draws


def _reported_scales(posterior: Posterior, draws: Array) -> pd.DataFrame:
    assert posterior.space.scale is not None
    return pd.DataFrame([posterior.space.scale.report(draw) for draw in draws])


def scale_draws(posterior: Posterior, laws: list[Any], at: Index, rng: np.random.Generator) -> pd.DataFrame:
    """The common scale's rows of a summary, drawn from some of these laws."""
    return _reported_scales(posterior, _drawn_scales(laws, at, rng))


class Drawn(NamedTuple):
    """Equally weighted draws."""

    index: pd.MultiIndex  # the chain and the draw
    at: Index  # the points of the sample
    scales: Array | None  # the common scale, if it is integrated out


def equal_draws(posterior: Posterior) -> Drawn:
    """A mode alone is one draw."""
    sample, settings = posterior.outcome.sample, posterior.settings
    count, chains = (settings.draws, settings.chains) if posterior.sampled or posterior.scale else (1, 1)
    lengths, rng = [len(part) for part in np.array_split(np.arange(count), chains)], settings.generator(2)
    if sample.chained:
        runs = np.arange(len(sample.x)).reshape(chains, -1)
        at = np.concatenate([run[np.arange(n) * run.size // n] for run, n in zip(runs, lengths, strict=True)])
    else:
        at = rng.permutation(systematic(sample.weights, count, rng.random()))
    scales = None if posterior.scale is None else _drawn_scales(_scale_laws(posterior), at, rng)
    positions = [np.arange(chains).repeat(lengths), np.concatenate([np.arange(n) for n in lengths])]
    return Drawn(pd.MultiIndex.from_arrays(positions, names=["chain", "draw"]), at, scales)


def draws_frame(posterior: Posterior, drawn: Drawn | None = None) -> pd.DataFrame:
    """The learned quantities at some draws: by default, `equal_draws`."""
    index, at, scales = drawn or equal_draws(posterior)
    frame = learned_values(posterior, posterior.outcome.sample.x[at])
    return (frame if scales is None else frame.join(_reported_scales(posterior, scales))).set_axis(index)


def weighted_points(posterior: Posterior, most: int | None = None) -> tuple[Array, Array]:
    """The sample or, around a mode alone, draws from its curvature."""
    sample, mode = posterior.outcome.sample, posterior.outcome.mode
    if posterior.sampled or mode is None:
        chosen, weights = sample.representatives(most or len(sample.x))
        return sample.x[chosen], weights
    count, own = int(np.clip(5e6 / sample.x.size, 50, (most or 4000) // 2)), len(mode.covariance)
    steps = np.random.default_rng(0).standard_normal((count, sample.x.size))
    steps[:, :own] = steps[:, :own] @ np.linalg.cholesky(mode.covariance).T
    return sample.x + np.vstack([steps, -steps]), np.full(2 * count, 0.5 / count)


def _described(values: Array, weights: Array, interval: float) -> dict[str, Array]:
    mean = weights @ values
    columns = (mean, np.sqrt(weights @ (values - mean) ** 2), *weighted_quantiles(values, weights, [*tails(interval)]))
    return dict(zip(COLUMNS, columns, strict=True))


@serial_blas()
def cell_coefficients(posterior: Posterior, term: int, name: str, interval: float) -> dict[str, Array]:
    """The columns of a summary, for one of a VAR's coefficients in each cell: "own", "growth" or a side."""
    space, (points, weights) = posterior.space, weighted_points(posterior, 1000)
    stencils: list[Any] = [space.dynamics[term].coupling(space.values(x)) for x in [*points, posterior.modal.x]]
    found = np.array(
        [0 * own.own + own.sides[list(SIDES).index(name)] if name in SIDES else getattr(own, name) for own in stencils]
    )
    return _described(found[:-1], weights, interval) | ({} if posterior.sampled else {"mean": found[-1]})


def loadings_frame(schema: Schema, column: Loadings, interval: float) -> pd.DataFrame:
    """Each group's loading on each factor. A group that is newer than they are has the law of the others'."""
    grouping, table = schema.spec.grouping_of(column.by) or 0, schema.settled[column]
    group, j = np.indices((len(schema.groups[grouping]), column.k)).reshape(2, -1)
    at, labels = np.minimum(group, table.counts.size), schema.group_labels(grouping, group)
    law = Mixture(table.mean[at, j][None], np.sqrt(table.covariance[at, j, j])[None], None, np.ones(1))
    keys = pd.DataFrame({name: labels[name] for name in column.by})
    return beside(keys, {"component": [f"factor{own + 1}" for own in j]} | describe(law, interval))


@serial_blas()
def _stability(posterior: Posterior, dynamics: Any, interval: float) -> dict[str, list[float]]:
    points, weights = weighted_points(posterior, 400 if dynamics.term.grid.size <= 200 else 100)
    radius = np.array([dynamics.coupling(posterior.space.values(x)).radius() for x in points])
    found = np.transpose(list(_described(np.column_stack([radius, radius < 1]), weights, interval).values()))
    return {
        f"{dynamics.term.label}.radius": list(found[0]),
        f"{dynamics.term.label}.stable": [found[1, 0], *[np.nan] * 3],
    }


@serial_blas()
def matched_priors(posterior: Posterior) -> dict[str, Prior]:
    """See `Model.with_priors`."""
    space, (points, weights) = posterior.space, weighted_points(posterior, 1000)
    values = [space.values(x) for x in points]
    found = {name: matched(space.parameters[name], [own[name] for own in values], weights) for name in space.places}
    if posterior.scale is not None and space.scale is not None:
        laws, rng = _scale_laws(posterior), posterior.settings.generator(3)
        counts = np.bincount(systematic(posterior.outcome.sample.weights, 4000), minlength=len(laws))
        draws = np.concatenate([law.draw(rng, count) for law, count in zip(laws, counts, strict=True) if count])
        found["scale"] = matched(space.scale, draws, np.full(len(draws), 1 / len(draws)))
    for i, term in enumerate(dynamics.term for dynamics in space.dynamics):
        # Other derived columns are measured from each fit's own first row or points.
        portable = all(isinstance(c, str | Surface | Lag | None) for c in (*term.inputs, term.times))
        if term.constant and not term.by and portable and space.scale is None:
            mean, variance = constants(posterior, i).moments()
            found[f"{term.label}.initial"] = Normal(mean, np.sqrt(variance))
    return found


@serial_blas()
def earlier_cells(posterior: Posterior, term: Term) -> tuple[Term, Prior] | None:
    """For a learned constant in each cell: a term that holds its means, and a prior for how far they may be off."""
    space, grid, name = posterior.space, getattr(term.by, "lattice", None), f"{term.label}_earlier"
    labels = [dynamics.term.label for dynamics in space.dynamics]
    plain = isinstance(term, Intercept) and term.times is None and len(term.on or ()) < 2 and space.scale is None
    if grid is None or not plain or f"{term.label}.spread" not in space.places or is_number(term.spread):
        return None
    mean, variance = constants(posterior, labels.index(term.label)).moments()
    if name in labels and isinstance(column := space.dynamics[labels.index(name)].term.inputs[0], CellValues):
        mean = mean + constants(posterior, labels.index(name)).moments()[0] * column.cells
    kept = Regression(CellValues(grid, tuple(mean)), initial=Normal(1.0, 0.1), on=term.on, name=name)
    return kept, LogNormal(float(np.log(variance.mean() + 1e-300) / 2), 1.0)


@serial_blas()
def hyperparameters(posterior: Posterior, interval: float) -> pd.DataFrame:
    """The learned quantities. Under "map", the mean is the mode and the rest come from the curvature there."""
    sample, mode = posterior.outcome.sample, posterior.outcome.mode
    if mode is None:
        return pd.DataFrame(columns=COLUMNS, dtype=float)
    points, weights = weighted_points(posterior)
    values = learned_values(posterior, points)
    matrix = values.to_numpy()
    table = pd.DataFrame(_described(matrix, weights, interval), index=values.columns)
    if not posterior.sampled:
        return table.assign(mean=learned_values(posterior, sample.x).iloc[0])
    assert sample.convergence is not None
    ess, rhat = sample.convergence
    if posterior.carried:
        # Reweighting takes its share of what the draws were worth, which for chains is less than their number.
        ess = np.minimum(ess, posterior.carried) * min(effective_size(weights) / posterior.carried, 1.0)
    if posterior.space.pool is not None or len(posterior.space.owners) > len(posterior.space.places):
        # These quantities are not the sampler's coordinates one for one.
        chains = posterior.settings.chains
        ess, rhat = (
            of_chains(matrix.reshape(chains, -1, len(table)))
            if sample.chained
            else of_weighted(matrix, weights, max(chains, 2))
        )
    return table.assign(ess=ess if sample.chained else np.minimum(ess, effective_size(weights)), rhat=rhat)


def _scale_rows(posterior: Posterior, interval: float) -> dict[str, list[float]]:
    from scipy.optimize import brentq

    weights, laws = posterior.outcome.sample.weights, _scale_laws(posterior)
    if np.ndim(laws[0].squares):
        draws = scale_draws(posterior, laws, systematic(weights, 4000), posterior.settings.generator(3))
        return {name: [own.mean(), own.std(), *own.quantile(tails(interval))] for name, own in draws.items()}
    shape, scales = max(law.df for law in laws) / 2, np.array([law.squares for law in laws]) / 2
    mean = weights @ scales / (shape - 1) if shape > 1 else np.inf
    sd = np.sqrt(weights @ scales**2 / (shape - 1) / (shape - 2) - mean**2) if shape > 2 else np.inf

    def quantile(q: float) -> float:
        each = np.log(scales / special.gammainccinv(shape, q))
        return np.exp(
            brentq(lambda x: weights @ special.gammaincc(shape, scales / np.exp(x)) - q, each.min() - 1, each.max() + 1)
        )

    return {"scale": [mean, sd, *map(quantile, tails(interval))]}


def coefficient_names(posterior: Posterior) -> dict[int, list[str]]:
    """For each shared term that never changes, the names of its states, response by response."""
    responses, found = posterior.history.schema.spec.responses, {}
    tags = [f"[{name}]" for name in responses] if len(responses) > 1 else [""]
    for i, dynamics in enumerate(posterior.space.dynamics):
        if (term := dynamics.term).constant and not term.by:
            alone = len(dynamics.components) == 1 and not term.inputs
            names = [term.label if alone else f"{term.label}.{part.name}" for part in dynamics.components]
            found[i] = [name + tag for tag in tags for name in names]
    return found


def summary_frame(posterior: Posterior, interval: float) -> pd.DataFrame:
    """Learned and known hyperparameters, the common scale, then the shared constant coefficients."""
    tails(interval)
    space, learned = posterior.space, hyperparameters(posterior, interval)
    values, names = space.values(posterior.modal.x), coefficient_names(posterior)
    rows = {name: [value, 0.0, value, value] for name, value in space.report(values, learned=False).items()}
    order = [*space.report(values)]
    if posterior.scale is not None:
        rows |= _scale_rows(posterior, interval)
    for i, dynamics in enumerate(space.dynamics):
        term = dynamics.term
        rows |= _stability(posterior, dynamics, interval) if term.coupled else {}
        if i in names:
            found = np.transpose(list(describe(constants(posterior, i), interval).values()))
            rows.update(zip(names[i], map(list, found), strict=True))
    others = pd.DataFrame(list(rows.values()), index=list(rows), columns=COLUMNS, dtype=float)
    table = pd.concat([part for part in (learned, others) if len(part)])
    return table.loc[list(dict.fromkeys([*order, *rows, *learned.index]))]
