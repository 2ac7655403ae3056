"""Forecasts of `models.auto` on a partitioned panel: lazy frames of its series, and sums of their joint draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.arguments import ColumnNames, is_number, read_names
from dhm.cluster.asking import Targets
from dhm.cluster.auto import asking
from dhm.cluster.auto.asking import Answered, Drawing
from dhm.cluster.auto.passes import Learned
from dhm.cluster.forecast import Partial, Totals, blank_description, described, read_levels, title
from dhm.cluster.graph import Partitions, relay, task
from dhm.cluster.history import DistributedHistory
from dhm.cluster.routing import lazy_frame, planned_rows
from dhm.inference.settings import Settings
from dhm.predict.marginals.distributions import Empirical
from dhm.predict.marginals.select import draws_for, empirical
from dhm.runtime.machine import require_memory
from dhm.support import DISTRIBUTED

if TYPE_CHECKING:
    from dhm.models.ensembles import Auto


@dataclass(frozen=True, eq=False, repr=False)
class DistributedAutoForecast(Partial):
    """Every series' forecast, on the data's scale. Get one from `forecast` on a fit to a Dask DataFrame."""

    _history: DistributedHistory
    _h: int
    _answers: Partitions
    _blank: pd.DataFrame  # the columns that label its rows

    @classmethod
    def of(cls, model: Auto, settings: Settings, found: Learned, h: int, future: Any) -> DistributedAutoForecast:
        """Work out each series' distribution, and raise any error or warning now."""
        shares, peers = found.history.parts, task(dict)()
        futures = planned_rows(future, model._spec.series, shares, found.plan.bar)
        if found.report.valueless and len(shares) > 1:
            kinds = shares.total(task(asking.valueless), set.union)
            peers = shares.each(task(asking.peers, h, kinds), found.closing, futures).reduced(asking.nearest_peers)
        answers = shares.each(task(asking.answered, model, settings, h), found.closing, futures, peers).kept()
        blanks, warnings = zip(*answers.total(task(asking.outline)), strict=True)
        relay(warning for own in warnings for warning in own)
        return cls(found.history, h, answers, blanks[0])

    def __len__(self) -> int:
        return self._history.tally.series * self._h

    def to_frame(self, interval: float = 0.9, *, quantiles: ArrayLike = ()) -> dd.DataFrame:
        """A lazy Dask DataFrame with the columns of `Forecast.to_frame`. A series' rows are together, in time order."""
        blank = blank_description(self._blank, interval, levels := read_levels(quantiles))
        return lazy_frame(self._answers.each(task(asking.described, blank, interval, levels)), blank)

    def aggregate(
        self, by: ColumnNames | None = None, weights: Any = None, *, periods: int | str = 1, cumulative: bool = False
    ) -> Totals | SeriesSums:
        """The forecast of sums, with the series' joint uncertainty. See `Forecast.aggregate`.

        `weights` is a column, a number, or a dict from the series' labels. Sums over series are brought to this
        process. If `by` has all the series columns, they stay on the workers and their frame is lazy.
        """
        if not (weights is None or isinstance(weights, str | Mapping) or is_number(weights)):
            remedy = "Give a number, a dict, or the name of a column, which future= can bring."
            raise DISTRIBUTED.error(f"these weights, of type {type(weights).__name__}", remedy)
        spec, answers, names = self._history.schema.spec, self._answers, read_names(by, "by")
        options = {"by": list(names), "weights": weights, "periods": periods, "cumulative": cumulative}
        whole = answers.each(task(asking.summed, options, apart := set(names) >= set(spec.series)))
        keys, shares, warnings = answers.fetch(task(asking.settled)(whole.reduced(asking.all_summed)))
        relay(warnings)
        drawing = Drawing(options, shares, draws_for(len(self)))
        if apart:
            return SeriesSums(answers, keys, drawing)
        require_memory(
            80.0 * drawing.count * len(keys), f"Simulating {len(keys):,} totals", "Aggregate by fewer columns."
        )
        targets, keys = Targets.among(keys, [*(name for name in names if name != spec.time), spec.time], 1.0)
        found = answers.total(task(asking.drawn, drawing, targets))
        draws = found[:, 2:].copy()
        whole_numbers = not found[:, 1].any() and bool((draws == np.round(draws)).all())
        return Totals(keys, Empirical(draws, found[:, 0].copy(), np.full(len(keys), 0.5) if whole_numbers else None))

    def __repr__(self) -> str:
        return title(self._history, self._h)


@dataclass(frozen=True, eq=False, repr=False)
class SeriesSums(Partial):
    """Forecasts of each series' sums over periods, such as its demand over a lead time."""

    _answers: Partitions
    _blank: pd.DataFrame
    _drawing: Drawing

    def to_frame(self, interval: float = 0.9, *, quantiles: ArrayLike = ()) -> dd.DataFrame:
        """A lazy Dask DataFrame with the columns of `Forecast.to_frame`."""
        blank = blank_description(self._blank, interval, levels := read_levels(quantiles))
        return lazy_frame(self._answers.each(task(_own_sums, self._drawing, blank, interval, levels)), blank)

    def __repr__(self) -> str:
        return f"Forecast of each series' sums, in {len(self._answers)} partitions"


def _own_sums(
    own: Answered, drawing: Drawing, blank: pd.DataFrame, interval: float, levels: list[float]
) -> pd.DataFrame:
    if own.forecast is None:
        return blank
    rows, predictive = len(own.forecast), own.forecast._predictive
    require_memory(24.0 * drawing.count * rows, f"Simulating the sums of {rows:,} rows", "Fit with more partitions.")
    sums, draws = drawing.of(own.forecast)
    return described(
        sums._keys, empirical(predictive, draws, sums._means, predictive.settings.generator(1)), interval, levels
    )
