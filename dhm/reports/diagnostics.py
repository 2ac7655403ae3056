"""A fit's checks on itself, each with a verdict in plain words and a next step."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dhm.boundary.calls import Framed
from dhm.boundary.kinds import FrameKind
from dhm.families import Multinomial
from dhm.inference.posterior import Posterior
from dhm.reports.checks.base import Check
from dhm.reports.checks.residuals import residual_checks
from dhm.reports.summary import hyperparameters, learned_values, prior_draws
from dhm.sampling.convergence import GOOD_ESS, GOOD_RHAT

if TYPE_CHECKING:
    from dhm.results.fit import Fit


@dataclass(frozen=True, repr=False)
class Diagnostics(Framed):
    """The result of `Fit.diagnostics`. Print it."""

    _checks: tuple[Check, ...]
    _frames: FrameKind | None = None

    def _in_kind(self, kind: FrameKind) -> Diagnostics:
        return Diagnostics(self._checks, kind)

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
    return Diagnostics((*_inference(posterior, table), *residual_checks(posterior), *_identification(posterior, table)))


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


def _identification(posterior: Posterior, table: pd.DataFrame) -> Iterator[Check]:
    """A parameter is left to its prior if its interval is nearly as wide as the prior's, and lies where that does."""
    prior, spec = prior_draws(posterior), posterior.history.schema.spec
    if isinstance(spec.family, Multinomial):  # its last response is what the others leave, so nothing rests on its own
        prior = prior.drop(columns=prior.filter(regex=rf"[\[,]{re.escape(spec.responses[-1])}\]$").columns)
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
