"""Lindström and Lindgren's check of a spatial term: the covariance of the residuals against distance.

The residuals are the data less the other terms. For an autoregression they are filtered to e[t] = r[t] - a r[t - 1],
and likewise for a `Level` (a = 1) or `Noise` (a = 0); for a constant field they are averaged over time. What is left
should be the term's innovations plus noise. Under other families, draws of the term itself stand in for the residuals.

The paper subtracts the other terms' posterior mean. That also removes part of the field, so that even a true model
falls below its band. Here the covariance is averaged over posterior draws of those terms, which has no such bias.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import distance

from dhm.arguments import tails, whole_number
from dhm.data.tables import unit_of
from dhm.errors import DataError, ModelError
from dhm.inference.posterior import Posterior
from dhm.inference.sample import systematic
from dhm.parameters import Settled
from dhm.plots.figures import COLOURS, DARK, add_legend, fit_labels, literal, new_panels
from dhm.reports import effects
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas
from dhm.space import MRF
from dhm.space.coordinates import points
from dhm.terms.base import Term

if TYPE_CHECKING:
    from dhm.results.fit import Fit

SIMULATIONS, DRAWS, MOST_PARTICLES, MOST_PLACES = 400, 100, 20, 600
# Pairs further apart than this share of the furthest are few, and all at the edges.
REACH = 0.7


def _choose(fit: Fit, term: str | Term | None) -> int:
    design, terms = fit._history.design, fit._spec.terms
    able = [
        i
        for i, (each, parts) in enumerate(zip(terms, design.components, strict=False))
        if each.structure and (each.structure.numeric or isinstance(each.structure, MRF)) and each.times is None
        if sum(part.noisy for part in parts) == 1 and parts[0].feature is None and not each.cycle
    ]
    if term is None and able:
        return min(able, key=lambda i: design.still[i])
    if term is None or (i := fit._find(term)) not in able:
        choices = f" Here that is {', '.join(repr(terms[i].label) for i in able)}." if able else " The model has none."
        raise ModelError(
            f"The covariance plot is for an AR, Level, Noise or Intercept under Matern, SPDE or MRF.{choices}"
        )
    return i


def _distances(by: Any, labels: dict[str, pd.Index], chosen: Index) -> tuple[Array, str]:
    if by.numeric:
        sphere = getattr(by, "sphere", False)
        at = points(labels, sphere)[chosen]
        return distance.cdist(at, at), "km" if sphere else f"units of {', '.join(labels)}"
    areas = labels[by.on]
    names = areas.append(pd.Index([label for pair in by.neighbors for label in pair])).unique()
    ends = np.array([names.get_indexer(pair) for pair in by.neighbors], np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(names), len(names)))
    steps = csgraph.shortest_path(graph, directed=False, unweighted=True, indices=chosen)
    return steps[:, chosen], "steps between neighbours"


def _residuals(posterior: Posterior, i: int, rng: np.random.Generator) -> Array:
    """(rows, responses, draws), with NaN where a response is missing."""
    history, spec = posterior.history, posterior.history.schema.spec
    rows, own = history.design.rows(history.schema, history.seen, history.first), effects.channels_of(history, [i])
    x = rows.x * (~own if spec.gaussian else own)
    asked = effects.predictor(posterior, history.schema, rows._replace(x=x), effects.fed_by(spec, [i]))
    particles, weights = posterior.subsample("smoothed")
    at, counts = np.unique(systematic(weights, MOST_PARTICLES), return_counts=True)
    each = (asked.draws(particles[m], n * DRAWS // MOST_PARTICLES, rng)[0] for m, n in zip(at, counts, strict=True))
    y = rows.y.reshape(history.seen.size, -1, 1)
    drawn = np.hstack(list(each)).reshape(*y.shape[:2], -1)
    return y - drawn if spec.gaussian else drawn + 0 * y


def _factors(posterior: Posterior, values: Settled, rng: np.random.Generator) -> Array:
    """What multiplies each response's variances."""
    if posterior.scale is None:
        return np.atleast_2d(values.get("scale", 1.0)).diagonal()
    scale = posterior.modal.loglik_terms(posterior.history).revise(posterior.scale)
    assert scale is not None
    roots = scale.roots(rng, 2000)
    return np.asarray(np.square(roots).sum(axis=2).mean(axis=0))


def _filtered(table: Array, weights: Array) -> Array:
    """Weighted sums of each period and those before it."""
    count = max(len(table) - len(weights) + 1, 0)
    return np.asarray(sum(w * table[len(weights) - 1 - lag :][:count] for lag, w in enumerate(weights)))


class Bins:
    """Averages over the pairs of places seen together, by distance. The first bin is each place with itself."""

    def __init__(self, apart: Array, seen: Index, bins: int) -> None:
        self.seen, self.pairs = seen, seen.T.astype(float) @ seen
        others = (self.pairs > 0) & np.isfinite(apart) & ~np.eye(len(apart), dtype=bool)
        if not others.any() or not apart[others].max():
            raise DataError("No two places have residuals in the same period, so there is no covariance to plot.")
        reach = max(REACH * apart[others].max(), np.median(apart[others]))
        # Bins widen with distance, since a covariance changes fastest near zero.
        edges = reach * np.linspace(0, 1, bins + 1)[:-1] ** 1.5
        self.bin = np.where(others & (apart <= reach), edges.searchsorted(apart, "right"), bins + 1)
        np.fill_diagonal(self.bin, 0)
        self.counts = np.bincount(self.bin.ravel(), self.pairs.ravel(), bins + 2)
        self.kept = np.flatnonzero(self.counts[:-1])
        self.distance = self.mean(np.where(np.isfinite(apart), apart, 0.0) * self.pairs)

    def mean(self, sums: Array) -> Array:
        """Of something that is given as each pair's sum over the periods."""
        return np.asarray(np.bincount(self.bin.ravel(), sums.ravel())[self.kept] / self.counts[self.kept])

    def covariance(self, e: Array) -> Array:
        """About zero, of a (periods, places) table."""
        e = np.where(self.seen, e, 0.0)
        return self.mean(e.T @ e)


@serial_blas()
def tables(fit: Fit, i: int, bins: int, interval: float) -> tuple[list[pd.DataFrame], str]:
    """For each response, by distance: the residuals' covariance, the field's, and the band; and the distance's unit."""
    posterior, history, by, rng = fit._posterior, fit._history, fit._spec.terms[i].by, np.random.default_rng(0)
    dynamics, values, still = posterior.space.dynamics[i], posterior.modal.values(), fit._spec.terms[i].constant
    rows, block = history.design.rows(history.schema, history.seen, history.first), dynamics.block(values)
    unit = rows.unit[:, history.design.places[i].block]
    chosen = np.sort(rng.permutation(np.unique(unit))[:MOST_PLACES])
    apart, measure = _distances(by, history.schema.units_of(by), chosen)
    assert dynamics.kernel is not None
    places = history.schema.places(by, dynamics.kernel)[chosen]
    field = (
        dynamics.kernel.covariance(dynamics.structure(values), places, places) * (block.C0 if still else block.W)[0, 0]
    )
    sizes, vectors = np.linalg.eigh(field)
    root, weights = vectors * np.sqrt(np.maximum(sizes, 0)), np.trim_zeros(np.append(1.0, [] if still else -block.G[0]))
    V = posterior.space.observation.variances(values)[rows.noise] if fit._spec.gaussian else np.zeros(unit.size)
    shape, residuals, found = (1 if still else history.periods, chosen.size), _residuals(posterior, i, rng), []
    for j, factor in enumerate(_factors(posterior, values, rng)):
        used = np.flatnonzero(np.isin(unit, chosen) & ~np.isnan(residuals[:, j, 0]))
        cell = rows.t[used] * (not still) * chosen.size + chosen.searchsorted(unit[used])
        count = np.bincount(cell, minlength=shape[0] * shape[1])
        average = sparse.csr_array((1 / count[cell], (cell, used)), (count.size, unit.size))
        pairs = Bins(apart, ~np.isnan(_filtered(np.where(count, 0, np.nan).reshape(shape), weights)), bins)
        drawn = [pairs.covariance(_filtered(r.reshape(shape), weights)) for r in (average @ residuals[:, j]).T]
        noise, simulated = np.sqrt(average.power(2) @ V).reshape(shape), []
        for _ in range(SIMULATIONS):
            e = rng.standard_normal(pairs.seen.shape) @ root.T + _filtered(noise * rng.standard_normal(shape), weights)
            simulated.append(factor * pairs.covariance(e))
        lower, upper = np.quantile(simulated, tails(interval), axis=0)
        columns = {"residuals": np.mean(drawn, axis=0), "model": factor * pairs.mean(field * pairs.pairs)}
        found.append(pd.DataFrame({"distance": pairs.distance} | columns | {"lower": lower, "upper": upper}))
    return found, measure


def draw(fit: Fit, term: str | Term | None = None, bins: int = 15, interval: float = 0.9) -> Figure:
    """A panel for each response. At distance zero the residuals and their band include the noise."""
    spec, i = fit._spec, _choose(fit, term)
    tails(interval)
    found, unit = tables(fit, i, whole_number(bins, "bins"), interval)
    figure, axes = new_panels(len(found), 2, (8.0, 4.0) if len(found) == 1 else (5.5, 3.5))
    for axis, table, response in zip(axes, found, spec.responses, strict=True):
        x = table["distance"]
        band: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.25}
        axis.axhline(0, color="0.7", lw=0.8)
        axis.fill_between(
            x[1:], table["lower"][1:], table["upper"][1:], lw=0, label=f"{interval:.0%} of simulations", **band
        )
        axis.vlines(0, table["lower"][0], table["upper"][0], lw=8, **band)
        axis.plot(x, table["model"], color=DARK, label="model, without noise")
        axis.plot(
            x,
            table["residuals"],
            "o",
            color=COLOURS[1],
            ms=4.5,
            label="residuals" if spec.gaussian else "posterior draws",
        )
        scale = unit_of(spec, response, effects.fed_by(spec, [i]))
        axis.set(xlabel=literal(f"distance ({unit})"), ylabel=literal(f"covariance ({scale}, squared)"))
        what = "averages over time" if spec.terms[i].constant else "innovations"
        axis.set_title(literal(f"{spec.terms[i].label}: {what}" + f", {response}" * (len(found) > 1)), loc="left")
    fit_labels(figure)
    add_legend(figure)
    return figure
