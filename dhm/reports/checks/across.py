"""Checks across series: do the residuals of a period, a group or a neighbourhood agree more than the model implies?

The residuals are u = K e, where K is the rows' inverse covariance and e their departures from the prior mean. Beyond
the Gaussian, the rows are the sites. The sum over cells of (the cell's sum of u)^2 is then the score statistic for a
further effect in each cell. Residuals are correlated under a true model too, so each statistic is judged against its
values on data simulated from the model, at the known or modal hyperparameters. Each is a ratio, so that noise of the
wrong size does not set it off.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.design.observation.approximated import FamilyValues
from dhm.design.observation.several import decorrelating
from dhm.inference.posterior import Posterior
from dhm.reports.checks.base import LEAST_RESIDUALS, Check
from dhm.reports.checks.neighbours import neighbourhoods
from dhm.reports.loo.cavities import asking_about, departures
from dhm.runtime.jit import Array, Index
from dhm.statespace.kalman.noncentered import NonCenteredStates, predictors
from dhm.statespace.select import engine_for, solver_engine, solver_for
from dhm.statespace.system.equations import System
from dhm.statespace.system.observations import ObservationSet
from dhm.support import supports

# The chance of a false alarm that all these checks share.
CHANCE = 0.025
# A finding matters if a variance is this many times the model's, or a correlation this much above it.
LARGE_RATIO, LARGE_CORRELATION = 1.25, 0.05
# Between these bounds, there are as many simulations as make this many numbers.
LEAST_SIMULATIONS, MOST_SIMULATIONS, NUMBERS = 40, 200, 1e7
# One factorisation of all the rows is made only if it costs no more than this many likelihoods, or this arithmetic.
DEAR_LIKELIHOODS, DEAR_FLOPS = 30, 3e10


class Statistic(NamedTuple):
    """Of residuals (values, samples), one number for each sample."""

    check: str
    of: Callable[[Array], Array]
    subject: str
    advice: str
    ratio: bool = True  # of two sums of squares. If not, it is a correlation


def _codes(*keys: Index) -> Index:
    """A number from zero for each combination."""
    codes = np.zeros(keys[0].size, np.int64)
    for key in keys:
        codes = pd.factorize(codes << 32 | key.astype(np.int64) - key.min())[0]
    return codes


def _adder(codes: Index) -> sparse.csr_array:
    return sparse.csr_array((np.ones(codes.size), (codes, np.arange(codes.size))))


def _centring(*groupings: Index) -> Callable[[Array], Array]:
    """Take out each grouping's means in turn, so that an effect which another check names is not named twice."""
    parts = [(codes, _adder(codes), np.bincount(codes)[:, None]) for codes in groupings]

    def centred(u: Array) -> Array:
        for codes, adder, counts in parts:
            u = u - (adder @ u / counts)[codes] if 2 * len(counts) <= codes.size else u
        return u

    return centred


def _between(cells: Index, parts: Index, *apart: Index) -> Callable[[Array], Array] | None:
    """The squares of the cells' sums, over those of their parts. None if there is too little to compare."""
    parts = _codes(cells, parts)
    if cells.max() < 1 or parts.max() - cells.max() < 3:
        return None
    centred, outer, inner = _centring(*apart), _adder(cells), _adder(parts)

    def ratio(u: Array) -> Array:
        u = centred(u)
        return np.asarray(np.square(outer @ u).sum(axis=0) / np.square(inner @ u).sum(axis=0))

    return ratio


def _moran(layer: Index, place: Index, adjacent: sparse.csr_array, *apart: Index) -> Callable[[Array], Array] | None:
    """Moran's I of the sums in each layer and place, between adjacent places of one layer."""
    size = adjacent.shape[0]
    cells, codes = np.unique(layer.astype(np.int64) * size + place, return_inverse=True)
    i, beside = adjacent[cells % size].nonzero()
    wanted = cells[i] // size * size + beside
    j = np.minimum(cells.searchsorted(wanted), cells.size - 1)
    if (count := np.count_nonzero(found := cells[j] == wanted)) < LEAST_RESIDUALS:
        return None
    weights = sparse.csr_array((np.full(count, cells.size / count), (i[found], j[found])), (cells.size,) * 2)
    centred, adder = _centring(*apart), _adder(codes)

    def moran(u: Array) -> Array:
        sums = adder @ centred(u)
        sums -= sums.mean(axis=0)
        return np.asarray((sums * (weights @ sums)).sum(axis=0) / np.square(sums).sum(axis=0))

    return moran


def _groupings(schema: Schema, records: Records) -> Iterator[tuple[tuple[str, ...], Index]]:
    """The model's own groupings, and each column of labels by itself. Those that split the rows alike count once."""
    spec, found = schema.spec, {}
    for j, names in enumerate(spec.groupings):
        if names and not hasattr(names, "grid"):
            found[names] = records.groups[:, j]
            for name, labels in zip(names, schema.groups[j].members.T, strict=True):
                if name not in spec.coordinates:
                    found.setdefault((name,), labels[records.groups[:, j]])
    distinct: list[Index] = []
    for names in sorted(found, key=len):
        if not any(np.array_equal(_codes(found[names]), other) for other in distinct):
            distinct.append(_codes(found[names]))
            yield names, distinct[-1]


def _statistics(schema: Schema, records: Records, short: bool) -> Iterator[Statistic]:
    period, series, rows = _codes(records.period), _codes(records.groups[:, 0]), np.arange(records.size)
    if of := _between(period, series if series.any() else rows, series):
        advice = "Add dhm.Noise(), a shock that all rows of a period share, or a shared Level or AR term."
        yield Statistic("period means", of, "the periods' mean residuals", advice)
    for names, group in _groupings(schema, records):
        by = f'"{names[0]}"' if len(names) == 1 else str(list(names)).replace("'", '"')
        label, parts = ",".join(names), rows if _codes(group, series).max() == group.max() else series
        if of := _between(group, parts, period):
            yield Statistic(
                f"group means[{label}]", of, f"the mean residuals by {label}", f"Add dhm.Intercept(by={by})."
            )
        if group.any() and period.any() and (of := _between(_codes(group, period), parts, period, series)):
            subject, advice = f"the mean residuals by {label} and period", f"Add dhm.Noise(by={by}), or a Level or AR."
            yield Statistic(f"group shocks[{label}]", of, subject, advice)
    for label, structure, place, adjacent in neighbourhoods(schema, records):
        otherwise = "If the model has one, let its size and reach be learned."
        if of := _moran(0 * period, place, adjacent, period):
            subject, advice = (
                "neighbours' mean residuals have Moran's I",
                f"Add dhm.Intercept(by={structure}). {otherwise}",
            )
            yield Statistic(f"spatial means[{label}]", of, subject, advice, False)
        if period.any() and (of := _moran(period, place, adjacent, period, _codes(place))):
            subject, advice = "a period's residuals have Moran's I", f"Add dhm.Noise(by={structure}). {otherwise}"
            yield Statistic(f"spatial shocks[{label}]", of, subject, advice, False)
    if short and series.any():
        # One-step errors cannot judge a short history. Here a series' periods are its places: each adjoins the next.
        t = records.period - records.period.min()
        if of := _moran(series, t, sparse.eye_array(t.max() + 1, k=1, format="csr"), period):
            advice = "Add an AR or Level term for each series, or let it move more."
            yield Statistic("autocorrelation[1]", of, "residuals 1 period apart have correlation", advice, False)


def _simulated(system: System, obs: ObservationSet, count: int, rng: np.random.Generator) -> Array:
    """(rows, responses + count): the residuals of each response that shares the rows, and then of simulated data."""
    q, sd, engine = system.responses, np.sqrt(system.V[obs.rows.noise])[:, None], obs.layout.engine
    systems = [system.combined(weights) for weights in np.eye(q)] if q > 1 else [system]
    columns = [obs.restated(y.copy()) for y in obs.rows.y.T] if q > 1 else [obs]
    noise = sd * rng.standard_normal((len(sd), count))
    dear = obs.priced(solver_engine(obs).solver_cost) > max(DEAR_LIKELIHOODS * obs.filter_cost, DEAR_FLOPS)
    if sd.all() and (dear or obs.layout.discounted or not supports(engine.limit, "paths")):
        # The prior cannot be simulated. But what one posterior draw of the states leaves of the rows is plain noise.
        left = [
            own.rows.y - each.draw(each.start(), asking_about(own, own.rows), 1, rng).sum(axis=1)
            for each, own in zip(map(engine_for, systems), columns, strict=True)
        ]
        return np.asarray(np.column_stack([*left, noise]) / sd**2)
    states = NonCenteredStates(systems[0], obs.n_units, obs.end)
    for column in noise.T:
        column += predictors(systems[0], states.states(states.normals(rng), mean=False), obs.rows)
    return solver_for(systems[0], columns[0]).solve(np.column_stack([*map(departures, systems, columns), noise]))


def _residuals(posterior: Posterior) -> Iterator[tuple[Records, Array]]:
    """For each response, its rows and their residuals: the data's in the first column, and simulated ones after it."""
    history, likelihood, seen = posterior.history, posterior.space.likelihood, posterior.history.seen
    system, obs, q = posterior.modal.engine(history).system, history.rows, seen.columns.shape[1]
    if likelihood is None and history.design.stacked:
        obs = decorrelating(posterior.modal.values(history.classes)["scale"], history.design.predictors)(obs, False)
    count = int(np.clip(NUMBERS / obs.rows.t.size, LEAST_SIMULATIONS, MOST_SIMULATIONS))
    system = system._replace(V=posterior.space.observation.variances(posterior.modal.values(history.classes), obs))
    u = _simulated(system, obs, count, np.random.default_rng(0))
    if system.responses > 1:
        yield from ((seen, u[:, [j, *range(q, q + count)]]) for j in range(q))
        return
    if likelihood is not None:
        # The sites' rows mix a value's predictors. This is the slope by the first.
        M = FamilyValues(likelihood, history.schema, seen).sites.M
        u = np.einsum("nk,nks->ns", M[:, :, 0], u.reshape(*M.shape[:2], -1))
    row, response = np.nonzero(~np.isnan(seen.columns))
    yield from ((seen.take(row[response == j]), u[response == j] if q > 1 else u) for j in range(q))


def _judged(statistic: Statistic, found: Array, chance: float, tag: str) -> Check:
    """The simulated values are too few to reach the tail, so a gamma law with their mean and variance stands in."""
    value, mean, sd = float(found[0]), float(found[1:].mean()), float(found[1:].std(ddof=1))
    skew = 2 * sd / mean if statistic.ratio else float(np.mean((found[1:] - mean) ** 3)) / sd**3
    shape = 4 / max(skew, 0.01) ** 2
    # The mean and variance are estimates, which thickens the tail as it does Student's.
    chance = special.ndtr(special.stdtrit(found.size - 2, chance) * np.sqrt(1 + 1 / found.size))
    sure = value > mean + sd * (special.gammainccinv(shape, chance) - shape) / np.sqrt(shape)
    if statistic.ratio:
        value, large = value / mean, value > LARGE_RATIO * mean
        finding = f"{statistic.subject} have {value:.2f} times the variance that the model implies"
    else:
        large = value > mean + LARGE_CORRELATION
        finding = f"{statistic.subject} {value:.2f}, where the model implies {mean:.2f}"
    return Check(statistic.check + tag, value, finding, statistic.advice * bool(sure and large))


def across_series(posterior: Posterior, short: bool) -> Iterator[Check]:
    """Every check for which the rows have enough periods, groups or neighbours."""
    history, responses = posterior.history, posterior.history.schema.spec.responses
    if history.seen.size < LEAST_RESIDUALS or not any(_statistics(history.schema, history.seen, short)):
        return
    found = []
    for name, (records, u) in zip(responses, _residuals(posterior), strict=True):
        for statistic in _statistics(history.schema, records, short) if records.size >= LEAST_RESIDUALS else ():
            with np.errstate(all="ignore"):
                values = statistic.of(u)
            if np.isfinite(values).all() and values[1:].std() > 1e-9:
                found.append((statistic, values, f"[{name}]" * (len(responses) > 1)))
    yield from (_judged(statistic, values, CHANCE / len(found), tag) for statistic, values, tag in found)
