"""The difference between two plans for the same rows, with the same states and the same noise in both.

Both plans are drawn from the same random numbers. Counts cannot share their noise in that way, so the plan with the
smaller mean is the other one thinned, which leaves each with its own Poisson, negative binomial or binomial law.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dhm.data.frames import has_column, require_frame
from dhm.data.schema import Schema
from dhm.ensemble.predictive import CurvePredictive
from dhm.errors import DataError
from dhm.predict.future import match_rows
from dhm.predict.predictive import Predictive
from dhm.runtime.jit import Array, Index


def matched(schema: Schema, rows: pd.DataFrame, baseline: pd.DataFrame) -> pd.DataFrame:
    """The baseline's row for each row, which has the same time and labels."""
    keys = [name for name in (schema.spec.time, *schema.spec.keys) if has_column(require_frame(rows, "rows"), name)]
    given = [name for name in schema.spec.covariates if has_column(require_frame(baseline, "baseline"), name)]
    at = match_rows(schema, rows, require_frame(baseline, "baseline"), keys or [schema.spec.time], given, "baseline")
    if (at < 0).any():
        raise DataError(
            f"baseline has no row with the {', '.join(keys)} of row {rows.index[at.argmin()]}. A scenario compares "
            "other values of the covariates, for the same series and periods."
        )
    return baseline.iloc[at]


class Difference:
    """The counterpart of `Predictive`, for a plan less a baseline."""

    noise = True

    def __init__(self, plan: Predictive | CurvePredictive, baseline: Predictive | CurvePredictive) -> None:
        self.plan, self.baseline, self.discrete = plan, baseline, plan.discrete and isinstance(plan, Predictive)
        self.history, self.settings, self.schema, self.records = plan.history, plan.settings, plan.schema, plan.records

    @property
    def normal(self) -> Predictive | None:
        """The same as one predictive, if it is normal given the hyperparameters."""
        plan, baseline = self.plan, self.baseline
        if isinstance(plan, Predictive) and isinstance(baseline, Predictive) and plan.normal and baseline.normal:
            return replace(plan, noise=False, baseline=baseline.records)
        return None

    def changed(self) -> Index:
        """Whether the plans can differ at each row. Where nothing does, the difference is exactly zero."""
        ours, theirs = self.plan.records.values, self.baseline.records.values
        return np.asarray((ours != theirs).any(axis=1) | self.schema.spec.releases)

    def draws(self, n: int, rng: np.random.Generator, finish: Callable[[Array], Array]) -> Iterator[Array]:
        """See `Predictive.draws`."""
        plan, baseline, thinning = self.plan, self.baseline, rng.spawn(1)[0]
        if isinstance(plan, CurvePredictive) and isinstance(baseline, CurvePredictive):
            uplift = plan.uplift(baseline)
            yield from (finish(uplift(batch, thinning)) for batch in baseline.draws(n, rng, np.asarray))
            return
        assert isinstance(plan, Predictive) and isinstance(baseline, Predictive)
        each = (
            replace(own, with_means=self.discrete).draws(n, copy.deepcopy(rng), np.asarray) for own in (plan, baseline)
        )
        for ours, theirs in zip(*each, strict=True):
            if self.discrete:
                (ours, mean), (theirs, other) = np.split(ours, 2), np.split(theirs, 2)
                share = np.abs(mean - other) / np.maximum(np.maximum(mean, other), 1e-300)
                larger = np.minimum(np.where(mean > other, ours, theirs), 2.0**62).astype(np.int64)
                yield finish(np.sign(mean - other) * thinning.binomial(larger, share))
            else:
                yield finish(ours - theirs)
