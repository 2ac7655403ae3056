"""Leave-one-out log scores, with each value taken out of the hyperparameters too, and the ranking of fits by them.

    p(y[i] | the rest) = 1 / E[1 / p(y[i] | the rest, theta)],     over the posterior of theta

A mode has no draws to reweight. Leaving a value out moves it by -S g, where g is the slope of that value's log density
and S the inverse curvature, so the score falls by g' S g.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dhm.arguments import tails
from dhm.data.tables import beside, each_response
from dhm.errors import DataError, warn
from dhm.inference.posterior import Posterior
from dhm.inference.sample import systematic
from dhm.reports.checks.base import mean_and_error
from dhm.reports.loo.pointwise import Pointwise, Reweighted, reweighted
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas
from dhm.sampling.convergence import effective_size
from dhm.spec import ModelSpec
from dhm.support import FEEDBACK, Limit

# Pareto smoothing needs 50 draws. Between these bounds, there are as many as this much arithmetic in likelihoods buys.
LEAST_DRAWS, MOST_DRAWS, FLOPS = 64, 1000, 3e10
FEW_DRAWS = 10
# Slopes at a mode are differences over this many sds to either side, along at most this many directions.
STEP, MOST_DIRECTIONS = 0.25, 32


class LeftOut(NamedTuple):
    """A row for each value that a fit has learned from."""

    keys: pd.DataFrame
    actual: Array
    found: Reweighted
    masses: Index  # whether a score is of a probability, and not of a density
    spec: ModelSpec
    trouble: str | None  # the fit's own

    def frame(self) -> pd.DataFrame:
        """See `Fit.loo`."""
        score, k, reliable, _ = self.found
        return beside(self.keys, {"actual": self.actual, "log_score": score, "pareto_k": k, "reliable": reliable})

    def warn_if_poor(self, whose: str = "") -> None:
        """Say how many scores cannot be trusted."""
        if count := np.count_nonzero(~self.found.reliable):
            warn(
                f"{count:,} of {self.actual.size:,} leave-one-out scores{whose} may be too high: those values sway the "
                "fit too much to be left out without a refit. loo() has them as not `reliable`. Fit without them and "
                "score `predict` there, or try a family with heavier tails."
            )
        if self.trouble:
            warn(f"The leave-one-out scores{whose} are no better than the fit. {self.trouble}")


def feedback_limits(spec: ModelSpec) -> tuple[Limit, ...]:
    """The limit on a model in which a value is also an input to later rows."""
    return (FEEDBACK,) * (spec.releases or any(lag.column in spec.responses for lag in spec.lags))


def _at_mode(pointwise: Pointwise) -> Reweighted:
    posterior, n = pointwise.posterior, pointwise.y.size
    x, mode = posterior.modal.x, posterior.outcome.mode
    # The coordinates of groups' own noise come last, and are standardised already.
    root = np.eye(x.size, MOST_DIRECTIONS if x.size > MOST_DIRECTIONS else x.size)
    if x.size > MOST_DIRECTIONS:
        root = posterior.settings.generator(4).choice([-1.0, 1.0], root.shape) / np.sqrt(MOST_DIRECTIONS)
    if mode is not None:
        root[: len(mode.covariance)] = np.linalg.cholesky(mode.covariance) @ root[: len(mode.covariance)]
    fitted, scored = pointwise.integrated(x + STEP * np.vstack([0 * x, root.T, -root.T]), pointwise.all)
    with np.errstate(invalid="ignore"):
        moves, slopes = (np.subtract(*np.split(each[1:], 2)) / (2 * STEP) for each in (fitted, scored))
        fall, distance = (moves * slopes).sum(axis=0), np.square(moves).sum(axis=0)
    score = scored[0] - np.where(np.isfinite(fall), fall, 0.0)
    return Reweighted(score, np.full(n, np.nan), (distance < 1) & np.isfinite(score) & ~pointwise.rough, np.ones(n))


def _over_draws(pointwise: Pointwise, at: Index) -> Reweighted:
    posterior = pointwise.posterior
    # Revising the sites takes several passes.
    flops = FLOPS if posterior.space.likelihood is None else FLOPS / 4
    count = int(np.clip(flops / (posterior.history.workload[0] + 2e7 + 2e3 * at.size), LEAST_DRAWS, MOST_DRAWS))
    chosen, weights = posterior.outcome.sample.representatives(count)
    found = reweighted(pointwise.integrated(posterior.outcome.sample.x[chosen[systematic(weights, count)]], at))
    # Copies of a few draws would have even weights.
    return found._replace(reliable=found.reliable & ~pointwise.rough[at] & (effective_size(weights) > FEW_DRAWS))


@serial_blas()
def left_out_values(posterior: Posterior) -> LeftOut:
    """See `Fit.loo`."""
    history, spec = posterior.history, posterior.history.schema.spec
    if not history.seen.size:
        raise DataError(f"The fit has no values of {spec.named} to leave out.")
    pointwise, y = Pointwise(posterior), history.seen.y.ravel()
    if posterior.has_paths:
        found = reweighted(pointwise.given_paths(posterior.subsample("smoothed", 64.0 * y.size)[0]))
        if (at := pointwise.beyond_paths(found)).size:
            again = _over_draws(pointwise, at) if posterior.space.size else [own[at] for own in _at_mode(pointwise)]
            for part, better in zip(found, again, strict=True):
                part[at] = better
    else:
        found = (
            _over_draws(pointwise, pointwise.all) if posterior.sampled and posterior.space.size else _at_mode(pointwise)
        )
    keys = each_response(history.schema.keys(history.seen), spec.responses)[~np.isnan(y)]
    return LeftOut(keys, y[~np.isnan(y)], found, pointwise.masses, spec, posterior.outcome.trouble)


def _orders(scores: Mapping[str, LeftOut]) -> dict[str, Index]:
    """For each fit, the order of its values that pairs them with the others'."""
    (first, base), orders, lined_up = next(iter(scores.items())), {}, {}
    advice = "Scores can be compared only on the same values, so fit each model to the same rows."
    shared = [name for name in base.keys if all(name in own.keys for own in scores.values())]
    for name, own in scores.items():
        if set(own.spec.responses) != set(base.spec.responses):
            raise DataError(f"The fit {name!r} is of {own.spec.named}, but {first!r} is of {base.spec.named}. {advice}")
        if own.actual.size != base.actual.size:
            raise DataError(
                f"The fit {name!r} has {own.actual.size:,} values, but {first!r} has {base.actual.size:,}. {advice} "
                "A row with a missing covariate or lag does not count."
            )
        # Labels may be of any type, and categories in any order, so they are sorted as text.
        columns = [np.asarray(own.keys[key].astype(str), str) for key in shared]
        orders[name] = np.lexsort([own.actual, *columns[::-1]])
        lined_up[name] = [column[orders[name]] for column in (*columns, own.actual)]
        differs = np.any([a != b for a, b in zip(lined_up[name], lined_up[first], strict=True)], axis=0)
        if differs.any():
            i = int(differs.argmax())
            ours, theirs = (
                ", ".join(f"{key} {column[i]}" for key, column in zip([*shared, "value"], lined_up[each], strict=True))
                for each in (name, first)
            )
            raise DataError(f"The fit {name!r} has ({ours}) where {first!r} has ({theirs}). {advice}")
    return orders


def ranking(scores: Mapping[str, LeftOut], interval: float | None) -> pd.DataFrame:
    """See `dhm.compare`."""
    orders, names = _orders(scores), list(scores)
    base, masses = scores[names[0]], [scores[name].masses[orders[name]] for name in names]
    for name, own in zip(names, masses, strict=True):
        scores[name].warn_if_poor(f" of {name!r}")
        if count := np.count_nonzero(own != masses[0]):
            warn(
                f"Of {names[0]!r} and {name!r}, one gives {count:,} values a probability and the other a density. "
                "Those are comparable only for whole numbers whose forecasts span many of them."
            )
    losses = np.array([-scores[name].found.log_score[orders[name]] for name in names])
    order = np.argsort(losses.mean(axis=1), kind="stable")
    periods = pd.factorize(base.keys[base.spec.time].to_numpy()[orders[names[0]]])[0]
    with np.errstate(invalid="ignore"):
        difference, se = np.transpose([mean_and_error(own - losses[order[0]], periods) for own in losses[order]])
    table = pd.DataFrame(
        {"model": [names[i] for i in order], "loss": losses[order].mean(axis=1), "difference": difference, "se": se}
    )
    if interval is None:
        return table
    margin = special.stdtrit(max(periods.max() or periods.size - 1, 1), tails(interval)[1]) * se
    return table.assign(lower=difference - margin, upper=difference + margin)
