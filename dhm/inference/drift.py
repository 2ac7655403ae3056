"""A variance that drifts, by West and Harrison's discount. It is a factor on every variance, or on all of a group's.

    n[t] = discount n[t - 1] + (values in period t),     d[t] = discount d[t - 1] + (their e' Q^-1 e)

Here e and Q are the one-step errors and covariance with the factor at 1, so the filter's gains do not depend on it. The
factor is estimated as d / n, and forecasts are Student-t. A period with no value discounts nothing. Each group's own
takes its values one by one, which is exact if the groups share no terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dhm.data.records import Records
from dhm.design.history import History
from dhm.design.observation.gaussian import GaussianValues
from dhm.inference.particle import Particle
from dhm.runtime.jit import Array, Index
from dhm.statespace.system.engine import FilterState
from dhm.statespace.system.equations import PredictionRows

# With no `scale`, the factor starts at 1, and that is worth this many values.
FIRST_VALUES = 4.0


class Drift(NamedTuple):
    """n and d, (1 + periods, classes of noise + 1), from before the first period. The last class never has a value."""

    n: Array
    d: Array
    discount: float
    gain: float = 0.0  # in the log-likelihood, over a factor of 1

    @classmethod
    def of(cls, particle: Particle, history: History) -> "Drift":
        """At one value of the hyperparameters."""
        n, d = particle.space.integrated or (FIRST_VALUES, FIRST_VALUES)
        start = cls(np.full((1, 1), float(n)), np.full((1, 1), float(d)), history.schema.spec.drift or 1.0)
        return start.extended(particle, particle.engine(history).start(), history, history.records)

    def extended(self, particle: Particle, state: FilterState, history: History, records: Records) -> "Drift":
        """Through the periods of some new records. `state` is the particle's before them."""
        begin, seen, design, classes = len(self.n) - 1, records.with_response(), history.design, history.classes + 1
        rows, count = design.rows(history.schema, seen, history.first), history.periods - begin
        asked = PredictionRows(rows._replace(y=np.nan * rows.y), np.arange(seen.size, dtype=np.int32), seen.size)
        obs = history.observations(seen, begin, history.periods).asking(asked, history.n_units, begin)
        mean, variance, sums = particle.engine(history).signal_moments(state, obs, "prior")
        variance = variance + GaussianValues(design).of_rows(particle.values(history.classes), history.schema, seen)
        cell, each = (rows.t - begin) * classes + rows.noise, (rows.y - mean) ** 2 / variance
        values, squares = (np.bincount(cell, w, count * classes).reshape(count, classes) for w in (None, each))
        if design.noise is None and sums is not None:
            squares[:, 0] = sums[:, 2]
        n, d = (np.pad(part, ((0, count), (0, classes - part.shape[1])), "edge") for part in (self.n, self.d))
        kept = np.where(values > 0, self.discount, 1.0)
        for t in range(count):
            n[begin + t + 1] = kept[t] * n[begin + t] + values[t]
            d[begin + t + 1] = kept[t] * d[begin + t] + squares[t]
        df, sum_ = kept * n[begin:-1], kept * d[begin:-1]
        student = special.gammaln((df + values) / 2) - special.gammaln(df / 2) - values / 2 * np.log(sum_ / 2)
        student -= (df + values) / 2 * np.log1p(squares / sum_)
        return Drift(n, d, self.discount, self.gain + float(np.sum(student + squares / 2)))

    def before(self, periods: int) -> "Drift":
        """As it stood after so many."""
        return self._replace(n=self.n[: periods + 1], d=self.d[: periods + 1])

    def law(self, kind: str, t: Index, classes: Index | None) -> tuple[Array, Array]:
        """The estimate and its degrees of freedom in some periods, for some classes or else for all together."""
        n, estimate, last = self.n, self.d / self.n, len(self.n) - 1
        if kind == "smoothed" and t.min(initial=last) < last - 1:
            n, precision = n.copy(), 1 / estimate
            for s in range(last - 1, int(t.min()), -1):
                kept = np.where(self.d[s + 1] == self.d[s], 1.0, self.discount)
                n[s], precision[s] = ((1 - kept) * own[s] + kept * own[s + 1] for own in (n, precision))
            estimate = 1 / precision
        at, ahead = np.minimum(t + (kind != "prior"), last), (kind == "prior") | (t >= last)
        if classes is None:
            estimate, n, classes = estimate[:, :-1].mean(axis=1)[:, None], n[:, :-1].sum(axis=1)[:, None], 0 * t
        classes = np.minimum(classes, n.shape[1] - 1)
        return estimate[at, classes], n[at, classes] * np.where(ahead, self.discount, 1.0)

    def roots(self, first: int, size: int, rng: np.random.Generator) -> Callable[[Index, Index], Array]:
        """Draws of the factor's root, as a function from periods and classes to (rows, size)."""
        uniform = rng.random((self.n.shape[1], size))

        def at(periods: Index, classes: Index) -> Array:
            estimate, df = self.law("smoothed", periods - first, classes)
            pairs, which = np.unique([df, np.minimum(classes, len(uniform) - 1)], axis=1, return_inverse=True)
            precision = (
                special.gammaincinv(pairs[0, :, None] / 2, uniform[pairs[1].astype(int)]) * 2 / pairs[0, :, None]
            )
            return np.asarray(np.sqrt(estimate[:, None] / precision[which.ravel()]))

        return at
