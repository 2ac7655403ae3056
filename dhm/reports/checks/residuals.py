"""Checks of values one at a time: calibration, autocorrelation, tails, and piles at a bound.

Each value is judged by its forecast from the period before. In a short history those forecasts mostly repeat the prior,
and a period's errors move as one, so each value is then judged by its law given all the others.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from dhm.data.records import Records
from dhm.inference.posterior import Posterior
from dhm.predict.marginals.compound import Compound
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.marginals.select import compound
from dhm.predict.predictive import Predictive
from dhm.reports.checks.across import across_series
from dhm.reports.checks.base import LEAST_RESIDUALS, SURE, Check, mean_and_error
from dhm.reports.loo.cavities import atoms, cavities_of, just_below
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas

# The longest cycle to look for where neither the calendar nor the model suggests one.
LONGEST_CYCLE = 24
# A history is short if fewer periods than this are left once the prior has worn off.
ENOUGH_PERIODS = 10
# The least or greatest value is a pile if it is this share of all, and at least this many.
PILE, LEAST_PILE = 0.05, 10


class _Padded:
    """A law of the values that are there, with an entry for each that is missing too."""

    def __init__(self, law: Mixture | Compound, present: Index) -> None:
        self.law, self.present = law, present

    def cdf(self, y: Array) -> Array:
        found = np.full(y.size, np.nan)
        found[self.present] = self.law.cdf(y[self.present])
        return found


Law = Mixture | Compound | _Padded


def _autocorrelation(z: Array, cells: Index, t: Index, seasons: set[int]) -> Iterator[Check]:
    """Within series, at lag 1 and at each season. Replicates are averaged first."""
    cells, first, positions = np.unique(cells, return_index=True, return_inverse=True)
    means = np.bincount(positions, z) / np.bincount(positions)
    means = (means - means.mean()) / (means.std() or 1.0)
    found = {}
    for lag in sorted({1, *(seasons or range(2, LONGEST_CYCLE + 1))}):
        later = np.minimum(cells.searchsorted(cells + lag), cells.size - 1)
        paired = cells[later] == cells + lag
        if paired.sum() >= LEAST_RESIDUALS:
            found[lag] = mean_and_error((means * means[later])[paired], t[first][paired])
    if not seasons and 1 in found:
        # A cycle is a peak after a trough, and no mere echo of lag 1. Many lags are searched, so it must be surer.
        peaks = {
            lag: r
            for lag, (r, error) in found.items()
            if r > max(0.1, (SURE + 1) * error, abs(found[1][0]))
            and any(found[less][0] < 0 for less in found if less < lag)
        }
        # Its multiples are about as high.
        seasons = set([lag for lag, r in peaks.items() if r > 0.8 * max(peaks.values())][:1])
    for lag in sorted(found.keys() & {1, *seasons}):
        r, error = found[lag]
        if lag == 1:
            advice = "Add an AR or Trend term, or let the level move more." if r > 0 else "Let the level move less."
        else:
            advice = f"Add Seasonal({lag}), or more harmonics." if r > 0 else "Let the seasonal shape move less."
        finding = f"one-step errors {lag} period{'s' * (lag > 1)} apart have correlation {r:.2f}"
        yield Check(f"autocorrelation[{lag}]", r, finding, advice * bool(abs(r) > max(0.1, SURE * error)))


def _piles(posterior: Posterior, records: Records, law: Law, masses: Index, t: Index) -> Iterator[Check]:
    """Many values at the least or the greatest. The law and the masses have an entry for each response of each row."""
    spec, q = posterior.history.schema.spec, records.columns.shape[1]
    for j, y in enumerate(records.columns.T):
        distinct, counts = np.unique(y[seen := ~np.isnan(y)], return_counts=True)
        for side, end, beside in (("lower", 0, 1), ("upper", -1, -2)) if distinct.size > 1 else ():
            if counts[end] < max(PILE * seen.sum(), LEAST_PILE):
                continue
            bound, there = distinct[end], y[seen] == distinct[end]
            # Halfway to the next value, so that rounding alone makes no pile.
            edge = spec.transform.forward(np.full(records.y.size, (bound + distinct[beside]) / 2))
            below = law.cdf(edge)[j::q][seen]
            expected = below if side == "lower" else 1 - below
            excess, error = mean_and_error(there - expected, t[seen])
            # A density has no ties, however well it matches their share.
            tied = not masses[j::q][seen][there].any() and counts[end] > 5 * counts[beside]
            zeros = side == "lower" and bound == 0
            finding = (
                f"{there.mean():.0%} of the values are {'zero' if zeros else f'at {bound:g}'}, and the model puts "
                f"{expected.mean():.0%} at or {'below' if side == 'lower' else 'above'} that"
            )
            advice = f"If values beyond it are recorded as {bound:g}, use families.Censored({side}={bound:g})."
            if zeros:
                hurdle = "If zeros have a cause of their own, use families.Hurdle."
                advice = f"{hurdle} Or try a wider family." if spec.family.discrete else f"{advice} {hurdle}"
            name = ("zeros" if zeros else f"{side} bound") + f"[{spec.responses[j]}]" * (q > 1)
            yield Check(name, there.mean(), finding, advice * bool(tied or excess > max(0.03, SURE * error)))


def _pit(law: Law, y: Array, masses: Index, seed: int) -> Array:
    """The probability below each value, and a uniform share of any at it."""
    found = law.cdf(y)
    if not masses.any():
        return found
    below = law.cdf(just_below(y))
    return np.where(masses, below + np.random.default_rng(seed).random(y.size) * (found - below), found)


def _one_at_a_time(posterior: Posterior, judged: Index, short: bool) -> Iterator[Check]:
    from statsmodels.stats.stattools import jarque_bera

    history, spec = posterior.history, posterior.history.schema.spec
    records, every = history.seen.take(judged), np.zeros(history.seen.columns.shape, bool)
    every[~np.isnan(history.seen.columns)] = atoms(posterior)
    long, masses = records.long(), every[judged].ravel()
    law: Law
    if short:
        law, kind = _Padded(cavities_of(posterior).law(posterior.modal), long.present), "leave-one-out"
    else:
        predictive, kind = Predictive(posterior, history.schema, records, True, "prior"), "one-step"
        law = predictive.mixture() if spec.gaussian else compound(predictive)
    pit = _pit(law, spec.transform.forward(long.y), masses, posterior.settings.seed)[long.present]
    long = long.take(long.present)
    z, t = special.ndtri(np.clip(pit, 1e-12, 1 - 1e-12)), long.period - history.first

    yield from _piles(posterior, records, law, masses, records.period - history.first)

    coverage, error = mean_and_error(1.0 * (np.abs(pit - 0.5) < 0.45), t)
    off = abs(coverage - 0.9) > max(0.03, SURE * max(error, 0.3 / np.sqrt(z.size)))
    advice = "Let the variances be learned, or transform the response. If series differ in size, use times=dhm.size()."
    advice = advice if spec.gaussian else "Let the variances be learned, add a Noise term, or try another family."
    yield Check("calibration", coverage, f"90% {kind} intervals cover {coverage:.1%}", advice * bool(off))

    if not short:
        seasons = {round(term.cycle) for term in spec.terms if term.cycle} | {history.schema.calendar.season}
        yield from _autocorrelation(z, long.cells(), t, seasons - {1})

    _, chance, skew, kurtosis = jarque_bera(z) if z.std() else (0.0, 1.0, 0.0, 3.0)
    off = chance < 1e-3 and (abs(skew) > 0.5 or abs(kurtosis - 3) > 1.5)
    finding = f"{kind} errors have skewness {skew:.2f} and excess kurtosis {kurtosis - 3:.2f}"
    advice = "Look for outliers with monitor(), or try a transform or Gaussian(by=). Far tails will be too thin."
    advice = advice if spec.gaussian else "Look for outliers with monitor(), or try a family with other tails."
    yield Check("normality", chance, finding, advice * bool(off))


@serial_blas()
def residual_checks(posterior: Posterior) -> list[Check]:
    """Those here, and then those across series."""
    history, seen = posterior.history, posterior.history.seen
    # The first periods' forecasts only repeat the initial prior.
    periods, rank = np.unique(seen.period, return_inverse=True)
    settled = min(max(map(len, history.design.components)) + 1, periods.size // 3)
    short = periods.size - settled < ENOUGH_PERIODS
    judged = np.flatnonzero(short | (rank >= settled))
    if (count := np.count_nonzero(~np.isnan(seen.y[judged]))) < LEAST_RESIDUALS:
        return [Check("residuals", np.nan, f"{count} errors are too few to check")]
    return [*_one_at_a_time(posterior, judged, short), *across_series(posterior, short)]
