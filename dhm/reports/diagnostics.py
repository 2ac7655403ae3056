"""A fit's checks on itself, each with a verdict in plain words and a next step."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dhm.inference.posterior import Posterior
from dhm.predict.marginals.select import marginals
from dhm.predict.predictive import Predictive
from dhm.reports.summary import hyperparameters, learned_values, prior_draws
from dhm.runtime.jit import Array, Index
from dhm.sampling.convergence import GOOD_ESS, GOOD_RHAT

if TYPE_CHECKING:
    from dhm.results.fit import Fit

# A residual check speaks only when its finding is both large enough to matter and this many standard errors out.
SURE = 3.0
LEAST_RESIDUALS = 20
# The longest cycle to look for where neither the calendar nor the model suggests one.
LONGEST_CYCLE = 24


class Check(NamedTuple):
    """One finding. `advice` is empty if all is well."""

    check: str
    value: float
    finding: str
    advice: str = ""


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """The result of `Fit.diagnostics`. Print it."""

    _checks: tuple[Check, ...]

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not any(check.advice for check in self._checks)

    @property
    def verdict(self) -> str:
        """One sentence."""
        failed = [check.check for check in self._checks if check.advice]
        return f"Needs attention: {', '.join(failed)}." if failed else "No problem found."

    def to_frame(self) -> pd.DataFrame:
        """A row for each check: its `value`, `finding`, `advice`, and whether it is `ok`."""
        frame = pd.DataFrame(self._checks, columns=list(Check._fields)).set_index("check")
        return frame.assign(ok=frame["advice"] == "")

    def __repr__(self) -> str:
        lines = [self.verdict]
        for check in self._checks:
            lines.append(f"  {'!!' if check.advice else 'ok'}  {check.check}: {check.finding}")
            lines += [f"      Next: {check.advice}"] if check.advice else []
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def diagnose(fit: Fit) -> Diagnostics:
    """Run every check that applies."""
    posterior = fit._posterior
    table = hyperparameters(posterior, 0.9)
    return Diagnostics((*_inference(posterior, table), *_residuals(posterior), *_identification(posterior, table)))


def _inference(posterior: Posterior, table: pd.DataFrame) -> Iterator[Check]:
    outcome, sample = posterior.outcome, posterior.outcome.sample
    if outcome.method == "map":
        finding = "hyperparameters are at their mode, so intervals leave out their uncertainty"
        yield Check("mode", np.nan, finding, outcome.trouble or "")
    if posterior.space.likelihood is not None and outcome.method != "map":
        exact = "the family's own density was sampled exactly"
        yield Check(
            "family", np.nan, exact if posterior.has_paths else "normals stand in for the values", outcome.trouble or ""
        )
    for doubt in posterior.space.doubts(posterior.modal.x):
        yield Check("structure", np.nan, "it may be a poor approximation", doubt)
    if not posterior.sampled or not len(table):
        return
    # Updates carry fewer draws than a fit makes, and refresh them before they decay far.
    online = posterior.carried is not None or posterior.refreshes > 0
    refit = (
        "Refit, for a full set of draws." if online else 'Refit with method="mcmc" and more draws, or firmer priors.'
    )
    rhat, ess = table["rhat"].max(), table["ess"].min()
    worst = f"the worst is {rhat:.3f}, for {table['rhat'].idxmax()}"
    yield Check("R-hat", rhat, worst, refit * bool(rhat >= GOOD_RHAT + online * 8 / ess))
    fewest = f"the fewest effective draws are {ess:.0f}, for {table['ess'].idxmin()}"
    yield Check("ESS", ess, fewest, refit * bool(ess < (25 if online else GOOD_ESS)))
    if (k := sample.pareto_k) is not None:
        yield Check("Pareto k", k, f"the tail of the importance weights has shape {k:.2f}", refit * sample.heavy_tailed)
    if posterior.frozen:
        yield Check("learning", np.nan, "the hyperparameters are frozen, and do not reflect the latest rows")


def _mean_and_error(values: Array, periods: Index) -> tuple[float, float]:
    """A mean and its standard error. A period's series share their shocks, so it counts as one cluster."""
    mean = float(values.mean())
    clustered = np.sqrt(np.sum(np.bincount(periods, values - mean) ** 2)) / values.size
    return mean, max(float(clustered), float(values.std()) / np.sqrt(values.size))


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
            found[lag] = _mean_and_error((means * means[later])[paired], t[first][paired])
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


def _residuals(posterior: Posterior) -> Iterator[Check]:
    from statsmodels.stats.stattools import jarque_bera

    history, spec = posterior.history, posterior.history.schema.spec
    # The first periods' forecasts only repeat the initial prior.
    settled = min(max(map(len, history.design.components)) + 1, history.periods // 3)
    records = history.seen.take(history.seen.period - history.first >= settled)
    if records.y.size < LEAST_RESIDUALS:
        yield Check("residuals", np.nan, f"{records.y.size} one-step errors are too few to check")
        return
    predictive, records = Predictive(posterior, history.schema, records, True, "prior"), records.long()
    y = spec.transform.forward(records.y)
    pit = (predictive.mixture().cdf(y) if spec.gaussian else marginals(predictive).pit(records.y))[records.present]
    records = records.take(records.present)
    z, t = special.ndtri(np.clip(pit, 1e-12, 1 - 1e-12)), records.period - history.first

    coverage, error = _mean_and_error(1.0 * (np.abs(pit - 0.5) < 0.45), t)
    off = abs(coverage - 0.9) > max(0.03, SURE * max(error, 0.3 / np.sqrt(z.size)))
    advice = "Let the variances be learned, or transform the response. If series differ in size, use times=dhm.size()."
    advice = advice if spec.gaussian else "Let the variances be learned, add a Noise term, or try another family."
    yield Check("calibration", coverage, f"90% one-step intervals cover {coverage:.1%}", advice * bool(off))

    seasons = {round(term.cycle) for term in spec.terms if term.cycle} | {history.schema.calendar.season}
    yield from _autocorrelation(z, records.cells(), t, seasons - {1})

    _, chance, skew, kurtosis = jarque_bera(z) if z.std() else (0.0, 1.0, 0.0, 3.0)
    off = chance < 1e-3 and (abs(skew) > 0.5 or abs(kurtosis - 3) > 1.5)
    finding = f"one-step errors have skewness {skew:.2f} and excess kurtosis {kurtosis - 3:.2f}"
    advice = "Look for outliers with monitor(), or try a transform or Gaussian(by=). Far tails will be too thin."
    advice = advice if spec.gaussian else "Look for outliers with monitor(), or try a family with other tails."
    yield Check("normality", chance, finding, advice * bool(off))


def _identification(posterior: Posterior, table: pd.DataFrame) -> Iterator[Check]:
    """A parameter is left to its prior if its interval is nearly as wide as the prior's, and lies where that does."""
    prior = prior_draws(posterior)
    if not len(prior.columns):
        return
    low, high = prior.quantile(0.05), prior.quantile(0.95)
    own = table.loc[prior.columns]
    shared = (np.minimum(own["upper"], high) - np.maximum(own["lower"], low)) / (high - low)
    if vague := list(shared.index[shared > 0.7]):
        finding = f"the data say little about {', '.join(vague)}, so the prior decides"
        yield Check("identification", shared.max(), finding, "Give a prior that you believe, or drop the term.")
    else:
        yield Check("identification", shared.max(), "the data narrow every prior")
    yield from _confounding(posterior)


def _confounding(posterior: Posterior) -> Iterator[Check]:
    """Two variances of which only the sum is known can each be far narrower than a weak prior."""
    space, sample, mode = posterior.space, posterior.outcome.sample, posterior.outcome.mode
    names = [name for name in space.places if re.search(r"[._](sd|spread)(\[.*\])?$", name)]
    if len(names) < 2 or mode is None:
        return
    if posterior.sampled:
        squares = learned_values(posterior, sample.x).filter(names) ** 2
        names, covariance = list(squares), np.atleast_2d(np.cov(squares.T, aweights=sample.weights))
    else:
        at = [space.places[name].start for name in names]
        covariance = mode.covariance[np.ix_(at, at)]
    sd = np.sqrt(covariance.diagonal()) + 1e-300
    correlation = covariance / sd / sd[:, None]
    i, j = sorted(np.unravel_index(np.argmin(correlation), correlation.shape))
    if correlation[i, j] < -0.95:
        finding = f"the data fix only a sum of the squares of {names[i]} and {names[j]}"
        yield Check("confounding", correlation[i, j], finding, "Forecasts are sound. To read either, drop or fix one.")
