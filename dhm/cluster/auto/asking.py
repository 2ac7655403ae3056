"""The workers' side of a forecast: an ordinary `Forecast` of each partition's own series, and their joint draws."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.cluster.asking import Targets
from dhm.cluster.auto.share import Closing, Share
from dhm.cluster.survey import distinct, united
from dhm.design.history import History
from dhm.design.lives import Lives
from dhm.ensemble.auto.ahead import Ahead, nearest
from dhm.ensemble.curves import KNOTS
from dhm.ensemble.dependence import Copula
from dhm.ensemble.predictive import CurvePredictive
from dhm.errors import held_warnings
from dhm.inference.settings import Settings
from dhm.predict.asking import Question
from dhm.predict.future import future_rows
from dhm.results.ensemble_fit import EnsembleFit
from dhm.results.forecast import Forecast
from dhm.runtime.jit import Array, Index
from dhm.runtime.machine import serial_blas

if TYPE_CHECKING:
    from dhm.models.ensembles import Auto

Kind = tuple[int, ...]  # a series' groups


class Joining(NamedTuple):
    """All that draws need of a forecaster."""

    dependence: Copula
    hashes: Index | None


@dataclass(frozen=True, eq=False)
class Answered:
    """One partition's forecast, or None if it has no series of its own."""

    forecast: Forecast | None
    warnings: Sequence[Warning] = ()

    def __sizeof__(self) -> int:
        if self.forecast is None:
            return 0
        rows = (array for batch in self.forecast._predictive.history.batches for array in batch)
        return (8 * KNOTS.size + 100) * len(self.forecast) + sum(array.nbytes for array in rows)


def _own_history(share: Share) -> History:
    """With the voters that count elsewhere marked as retired, so that they are not forecast."""
    if share.counted.all():
        return replace(share.history)
    members = share.history.schema.groups[0].members[~share.counted]
    return replace(share.history, retired=Lives(members, *np.zeros((3, len(members)), int)))


class Peers(NamedTuple):
    """The series, among some, whose forecasts stand for one that has no value. See `nearest`."""

    shared: Index
    hashes: Index
    curves: Array  # (leads, peers, knots)


def valueless(share: Share) -> set[Kind]:
    """The groups of the series that have had no value."""
    records, waiting = share.history.records, share.learned([]).newest == 0
    return set(map(tuple, np.unique(records.groups[waiting[records.groups[:, 0]], 1:], axis=0).tolist()))


@serial_blas()
def peers(share: Share, closing: Closing, future: pd.DataFrame | None, h: int, kinds: set[Kind]) -> dict[Kind, Peers]:
    """The nearest that count here."""
    if not share.counted.any():
        return {}
    with held_warnings():
        question = Question.of(history := _own_history(share), future_rows(history, h, future))
        ahead, found = Ahead(share.learned(closing), history, question.schema, question.records), {}
    for kind in kinds:
        at = nearest(shared := np.where(share.counted, ahead.shared(kind), -1), share.hashes)
        curves = [ahead.combined(at, np.full(at.size, lead)) for lead in range(ahead.leads)]
        found[kind] = Peers(shared[at], share.hashes[at], np.array(curves))
    return found


def nearest_peers(*shares: dict[Kind, Peers]) -> dict[Kind, Peers]:
    """Of several partitions."""
    found = {}
    for kind in set().union(*shares):
        shared, hashes, curves = zip(*(own[kind] for own in shares if own), strict=True)
        every = Peers(np.concatenate(shared), np.concatenate(hashes), np.concatenate(curves, axis=1))
        at = nearest(every.shared, every.hashes)
        found[kind] = Peers(every.shared[at], every.hashes[at], every.curves[:, at])
    return found


def answered(
    share: Share,
    closing: Closing,
    future: pd.DataFrame | None,
    found: dict[Kind, Peers],
    model: Auto,
    settings: Settings,
    h: int,
) -> Answered:
    """The forecast keeps nothing of the banks, so that a worker can set them aside."""
    if not share.counted.any():
        return Answered(None)
    forecaster = share.learned(closing)
    forecaster.peers = {kind: own.curves for kind, own in found.items()} or None
    with held_warnings() as warnings:
        forecast = EnsembleFit(model, _own_history(share), settings, forecaster).forecast(h, future)
    predictive: Any = forecast._predictive
    predictive.forecaster = Joining(forecaster.dependence, forecaster.hashes)
    return Answered(forecast, warnings)


def outline(own: Answered) -> list[tuple[pd.DataFrame, Sequence[Warning]]]:
    """The columns that label its rows, and its warnings."""
    return [] if own.forecast is None else [(own.forecast._keys.iloc[:0].copy(), own.warnings)]


def described(own: Answered, blank: pd.DataFrame, interval: float, levels: list[float]) -> pd.DataFrame:
    """See `Forecast.to_frame`."""
    return blank if own.forecast is None else own.forecast.to_frame(interval, quantiles=levels)


class Summed(NamedTuple):
    """What must be known of some partitions before their series can be drawn together."""

    keys: pd.DataFrame  # of the sums
    groups: Index  # each distinct combination
    spreads: Array  # the sum in each
    squares: float
    copula: Copula
    warnings: list[Warning]


def summed(own: Answered, options: dict[str, Any], apart: bool) -> Summed | None:
    """Of one partition. Sums that keep the series `apart` are too many to list."""
    if own.forecast is None:
        return None
    with held_warnings() as warnings:
        keys = own.forecast.aggregate(**options)._keys
    predictive = own.forecast._predictive
    assert isinstance(predictive, CurvePredictive)
    groups, spreads, _ = predictive.spreads()
    keys = keys.iloc[:0].copy() if apart else distinct(keys, tuple(keys))
    return all_summed(
        Summed(keys, groups[:, 1:], spreads, float(spreads @ spreads), predictive.forecaster.dependence, warnings)
    )


def all_summed(*shares: Summed | None) -> Summed | None:
    """Of several."""
    if not any(shares):
        return None
    keys, groups, spreads, squares, copulas, warnings = zip(*filter(None, shares), strict=True)
    combinations, at = np.unique(np.vstack(groups), axis=0, return_inverse=True)
    added = np.bincount(at.ravel(), np.concatenate(spreads))
    return Summed(united(*keys), combinations, added, sum(squares), copulas[0], sum(warnings, []))


def settled(whole: Summed) -> tuple[pd.DataFrame, Array, list[Warning]]:
    """The sums' keys, the copula's shares, and the warnings."""
    return whole.keys, whole.copula.shares(whole.groups, whole.spreads, whole.squares), whole.warnings


class Drawing(NamedTuple):
    """What all partitions agree on, to draw their sums."""

    options: dict[str, Any]  # of `Forecast.aggregate`
    shares: Array
    count: int  # type: ignore[assignment]

    def of(self, forecast: Forecast) -> tuple[Forecast, Array]:
        """A partition's own sums, and their draws, (sums, count)."""
        with held_warnings():
            sums, predictive = forecast.aggregate(**self.options), copy(forecast._predictive)
        assert isinstance(predictive, CurvePredictive)
        predictive.shares = self.shares
        return sums, np.hstack(list(predictive.draws(self.count, predictive.settings.generator(1), sums._finished)))


def drawn(own: Answered, drawing: Drawing, targets: Targets) -> Array:
    """(targets, 2 + draws): a partition's share of each sum's mean, whether it has any fraction, and its draws."""
    found = np.zeros((len(targets.groups), 2 + drawing.count))
    if own.forecast is not None:
        sums, draws = drawing.of(own.forecast)
        fractional = np.full(len(sums), not own.forecast._predictive.discrete)
        found[targets.of(sums._keys)] = np.column_stack([sums._means, fractional, draws])
    return found
