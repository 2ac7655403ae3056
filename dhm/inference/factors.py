"""Learning factors' loadings: to their mode together with the hyperparameters, with every state integrated out.

The smoother gives the likelihood's slope in each row's coefficients, so a step costs the same for any number of
loadings. The search starts from the principal components of what the other terms leave. Each group's loadings are then
shrunk toward the others' as far as its own rows leave them in doubt, and that doubt goes into its forecasts.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dhm.columns.loadings import Loadings, LoadingTable
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import ModelError, warn
from dhm.inference.mode import Mode, find_mode
from dhm.inference.settings import Settings
from dhm.inference.target import Point, Target
from dhm.runtime.jit import Array, Index, owned
from dhm.statespace.grouped.engine import GroupedEngine
from dhm.statespace.system.equations import Layout, PredictionRows, Rows, System
from dhm.statespace.system.loglik import LoglikTerms
from dhm.statespace.system.observations import ObservationSet

# While they are sought, loadings have a prior this many times as wide as their group's own values.
WIDE = 10.0
STEPS, SHRINKINGS, TOLERANCE = 400, 20, 0.02
HELD = (
    "The chains hold the loadings of {} at their mode, so the other parameters' intervals are somewhat narrow. "
    "Forecasts do allow for the doubt about them."
)


class _Loaded(NamedTuple):
    """One term's loadings, as coordinates: each one's own change, and then a k x k mixing of those it started from.

    The mixing adds no freedom. It lets the search turn and stretch the factors, about which the data say far less.
    """

    term: int
    column: Loadings
    groups: Index  # of each row
    sums: sparse.csr_array  # (groups, rows)
    channels: list[int]
    unit: Array  # (groups, 1): about the sd of a loading's estimate
    first: Array  # (groups, k)
    precision: Array  # (groups, 1): of the prior
    at: slice

    def loadings(self, x: Array) -> Array:
        u = x[self.at].reshape(-1, self.column.k)
        return np.asarray(self.first + u[: len(self.unit)] * self.unit + self.first @ u[len(self.unit) :])


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadingsTarget(Target):
    """Over the hyperparameters, and then each term's loadings."""

    loaded: list[_Loaded]

    def given(self, x: Array) -> Target:
        """The target of the hyperparameters alone."""
        coefficients = self.obs.rows.x.copy()
        for own in self.loaded:
            coefficients[:, own.channels] = own.loadings(x)[own.groups]
        obs = self.obs.restated(self.obs.rows.y, coefficients)
        obs.wants_row_slopes = True
        return Target(self.space, obs, None)

    def with_gradient(self, x: Array) -> Point:
        point, first = self.given(x).with_gradient(x[: self.space.size]), self.obs.layout.channels[1]
        if point.gradient is None or point.by_rows is None:
            return point._replace(x=x)
        gradient, density = [point.gradient], point.log_density
        for own in self.loaded:
            loadings = own.loadings(x)
            slope = own.sums @ point.by_rows[:, np.subtract(own.channels, first)] - own.precision * loadings
            gradient += [(slope * own.unit).ravel(), (own.first.T @ slope).ravel()]
            density -= float(np.sum(own.precision * loadings**2)) / 2
        return Point(x, density, point.loglik_terms, np.concatenate(gradient))


def with_loadings(
    space: ParameterSpace, history: History, start: Array | None, settings: Settings
) -> tuple[History, Array]:
    """The history with its loadings learned, from any that it has; and the hyperparameters that go with them."""
    schema, design, seen = history.schema, history.design, history.seen
    names = ", ".join(column.term for column in schema.spec.factors.values())
    if settings.method == "exact":
        raise ModelError(f'method="exact" needs everything known, but the loadings of {names} are learned. Use "auto".')
    if settings.chained:
        warn(HELD.format(names))
    blank = replace(
        history, schema=replace(schema, settled=schema.settled | dict.fromkeys(schema.spec.factors.values()))
    )
    obs, x, loaded = blank.rows, [space.start() if start is None else start], []
    values, left = space.values(x[0]), _residuals(space, blank, space.start())
    curvature = [np.ones(space.size)]
    curvature[0][: len(space.owners)] = [2 * seen.size if n == "obs.sd" else history.periods / 3 for n in space.owners]
    for i, column in schema.spec.factors.items():
        groups, count = schema.codes(seen, column.by), len(schema.groups[schema.spec.grouping_of(column.by) or 0])
        if column.k >= count:
            raise ModelError(f"{column.term} has {column.k} factors, but only {count} groups load on them. Use fewer.")
        sums = sparse.csr_array((np.ones(seen.size), (groups, np.arange(seen.size))), (count, seen.size))
        sd, dynamics = _typical(sums, left), space.dynamics[i]
        variance = (np.mean(dynamics.block(values).C0.diagonal()) if dynamics.term.stationary else 0.0) or 1.0
        guess, left = _components(left, groups, obs.rows.t, sd, column.k)
        table = schema.settled[column]
        guess = guess / np.sqrt(variance) if table is None else table.mean[np.arange(count).clip(0, table.counts.size)]
        unit, end = _typical(sums, left) / np.sqrt(variance * (sums.sum(axis=1)[:, None] + 1)), sum(map(len, x))
        channels, size = [design.channels.index((name,)) for name in column.names], guess.size + column.k**2
        loaded.append(
            _Loaded(i, column, groups, sums, channels, unit, guess, (WIDE * sd) ** -2, slice(end, end + size))
        )
        x.append(np.zeros(size))
        curvature += [np.ones(guess.size), np.full(column.k**2, history.periods)]
    target = LoadingsTarget(space, obs, None, loaded=loaded)
    before = Mode(target, Point(x[0], np.nan, LoglikTerms()), None, memory=(np.concatenate(curvature), []))
    mode = find_mode(target, np.concatenate(x), settings.progress, STEPS, before, tolerance=TOLERANCE)
    if mode.trouble:
        warn(f"The search for the loadings of {names} did not converge. Use fewer factors, or fewer other terms.")
    given, x_ = target.given(mode.point.x), mode.point.x[: space.size]
    tables = {own.column: _table(given, x_, own, own.loadings(mode.point.x), history) for own in loaded}
    return replace(history, schema=replace(schema, settled=schema.settled | tables)), x_


def _typical(sums: sparse.csr_array, left: Array) -> Array:
    """(groups, 1): the root mean square of each group's residuals, with one row's worth of all groups'."""
    return np.asarray(np.sqrt((sums @ left**2 + (np.mean(left**2) or 1.0)) / (sums.sum(axis=1) + 1))[:, None])


def _residuals(space: ParameterSpace, history: History, x: Array) -> Array:
    """Of the rows from their smoothed values."""
    obs, engine = history.rows, space.engine(space.values(x), history)
    rows = history.design.rows(history.schema, history.seen, history.first)
    asked = PredictionRows(rows._replace(y=np.nan * rows.y), np.arange(rows.t.size, dtype=np.int32), rows.t.size)
    return np.asarray(
        rows.y - engine.draw(engine.start(), obs.asking(asked, obs.n_units, 0), 0, np.random.default_rng(0))[:, 0]
    )


def _components(left: Array, groups: Index, t: Index, sd: Array, k: int) -> tuple[Array, Array]:
    """Loadings on the first k principal components of some residuals, and what those leave of them."""
    from scipy.sparse.linalg import svds

    periods = np.unique(t, return_inverse=True)[1]
    shape = (len(sd), max(periods.max(initial=0) + 1, k + 1))
    counts = sparse.csr_array((np.ones(t.size), (groups, periods)), shape)
    table = sparse.csr_array((left / sd[groups, 0] / counts[groups, periods] + 1e-9, (groups, periods)), shape)
    u, s, v = svds(table, k, v0=table.T @ table.sum(axis=1) if shape[0] >= shape[1] else table.sum(axis=1))
    u, s, v = u[:, ::-1], s[::-1], v[::-1]
    return u * s * sd / np.sqrt(shape[1]), left - ((u * s * sd)[groups] * v.T[periods]).sum(axis=1)


def _table(target: Target, x: Array, own: _Loaded, estimate: Array, history: History) -> LoadingTable:
    """Each group's information is that of a regression on the smoothed factors, beside its own terms."""
    space, obs, k = target.space, target.obs, own.column.k
    values, (block, at) = space.values(x), space.design.places[own.term]
    engine, V = space.engine(values), space.observation.variances(values, obs)
    paths, variances = (
        part[:, 0, :: (at.stop - at.start) // k] for part in engine.states(obs, block, at, "smoothed")[:2]
    )
    layout = Layout(obs.layout.F[:1], 0, obs.layout.forgets, False, GroupedEngine)
    rows = obs.rows
    rows = Rows(rows.t, rows.y, owned(rows.unit[:, :1], np.int32), owned(rows.x[:, : len(layout.F[0])]), rows.noise)
    alone = GroupedEngine(System(layout, engine.system.blocks[:1], V))
    f = paths[rows.t]
    weighted = alone.solver(ObservationSet(layout, rows, obs.n_units[:1], 0, obs.end)).solve(f)
    information = (own.sums @ (f[:, :, None] * weighted[:, None]).reshape(len(f), -1)).reshape(-1, k, k)
    information += (own.sums @ (variances[rows.t] / V[rows.noise, None]))[:, :, None] * np.eye(k)
    # A factor's sign is free, so it is the one under which its loadings add up to more than zero.
    sign = np.where(estimate.sum(axis=0) < 0, -1.0, 1.0)
    flips = np.outer(sign, sign)
    mean, covariance = _shrunk(estimate * sign, (information + information.swapaxes(1, 2)) / 2 * flips)
    # A walk goes on from where it has got to, which is further out than where it has been on average.
    recent = slice(None if space.dynamics[own.term].term.stationary else -1, None)
    paths, variances = paths[recent], variances[recent]
    moment = (paths.T @ paths + np.diag(variances.sum(axis=0))) / len(paths) * flips
    return LoadingTable(mean, covariance, moment, np.asarray(own.sums.sum(axis=1), float), history.last)


def _shrunk(estimate: Array, information: Array) -> tuple[Array, Array]:
    """Posterior means and covariances under a normal across the groups, by EM; and last that normal itself.

    A few imagined groups about zero keep it from collapsing.
    """
    count, k = estimate.shape
    wide = np.eye(k) * (np.mean(estimate**2) or 1e-200)
    centre, spread, pulled = np.zeros(k), wide, np.einsum("gij,gj->gi", information, estimate)
    for _ in range(SHRINKINGS):
        covariance = np.linalg.inv(information + np.linalg.inv(spread))
        mean = np.einsum("gij,gj->gi", covariance, pulled + np.linalg.solve(spread, centre))
        centre = mean.sum(axis=0) / (count + 1)
        spread = ((mean - centre).T @ (mean - centre) + covariance.sum(axis=0) + 2 * wide) / (count + 2)
    return np.vstack([mean, centre]), np.concatenate([covariance, spread[None] * (1 + 1 / count)])
