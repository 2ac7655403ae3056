"""`models.auto`, fitted to a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from dhm.arguments import tails, whole_number
from dhm.cluster.auto.forecast import DistributedAutoForecast
from dhm.cluster.auto.passes import Learned, learned
from dhm.cluster.auto.share import Closing, Share
from dhm.cluster.fit import PartitionedFit
from dhm.cluster.graph import Partitions, current_client, task
from dhm.cluster.part import Agreement
from dhm.cluster.routing import as_dask, lazy_frame
from dhm.cluster.saving import save_parts
from dhm.cluster.support import require_separable
from dhm.ensemble.auto.plan import Plan
from dhm.inference.settings import Settings
from dhm.reports.lives import such_as
from dhm.results.ensemble_fit import member_line, weights_frame, weights_summary
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import serial_blas
from dhm.storage.format.disk import Location
from dhm.storage.format.ensembles import read_learned, read_plan, write_plan
from dhm.storage.format.entry import Entry
from dhm.storage.format.folders import Edition, PartName, read_part, read_rows, write_part
from dhm.storage.format.posteriors import read_settings, write_settings
from dhm.support import DISTRIBUTED, ENSEMBLE

if TYPE_CHECKING:
    from dhm.models.ensembles import Auto


def fit_distributed_auto(model: Auto, data: Any, settings: Settings) -> DistributedAutoFit:
    """See `Auto.fit`."""
    require_separable(model._spec)
    found = learned(model, as_dask(data, "data"), settings.executor or current_client())
    return DistributedAutoFit(model, replace(settings, executor=None), found, None)


class DistributedAutoFit(PartitionedFit):
    """The result of `models.auto` on a Dask DataFrame. It stays on the workers, so it needs its client to be open."""

    _limits = (ENSEMBLE, DISTRIBUTED)

    def __init__(self, model: Auto, settings: Settings, found: Learned, origin: Edition | None) -> None:
        self._model, self._spec, self._settings = model, model._spec, settings
        self._learned, self._history, self._origin = found, found.history, origin

    @property
    def model(self) -> Auto:  # type: ignore[override]
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """Always "ensemble"."""
        return "ensemble"

    def forecast(self, h: int, future: Any = None, *, censor: bool = True) -> DistributedAutoForecast:  # type: ignore[override]
        """Every series in each of the next h periods, computed on the workers and held there.

        Parameters
        ----------
        h : int
        future : pandas or Dask DataFrame, optional
            As for `Fit.forecast`. With all the series columns it is split among the workers. Otherwise each gets all.
        """
        return DistributedAutoForecast.of(self._model, self._settings, self._learned, whole_number(h, "h"), future)

    def update(self, rows: Any, late: str = "error", *, learn: bool = True) -> DistributedAutoFit:
        """A new fit that has also seen these rows.

        Parameters
        ----------
        rows : pandas or Dask DataFrame
            Later periods, partitioned in any way. New series and new groups are welcome.
        late : {"error", "add", "replace"}
            What to do with rows for periods already seen. They mean a new pass through the whole history.
        """
        if not learn:
            raise ENSEMBLE.error("learn=False", "Learning is part of each step, and never needs a refresh.")
        found = self._learned.longer(self._model, as_dask(rows, "rows"), late)
        return self if found is self._learned else DistributedAutoFit(self._model, self._settings, found, self._origin)

    def weights(self) -> dd.DataFrame:
        """A lazy Dask DataFrame with the columns of `Fit.weights`."""
        frames = self._history.parts.each(task(_weights_frame))
        return lazy_frame(frames, frames.fetch(task(_weights_frame, 0)(self._history.parts.values[0])))

    def summary(self, interval: float = 0.9) -> pd.DataFrame:
        """Each member's weight over the series: its `mean` and `sd`, and the `lower` and `upper` ends of its range."""
        tails(interval)
        return weights_summary(self._words[0], np.vstack(self._history.parts.total(task(_weights))), interval)

    @lazy
    def _words(self) -> tuple[list[str], list[str]]:
        shares, make = self._history.parts, task(_words, self._learned.report.kinds)
        names, findings = shares.fetch(make(shares.values[0], self._learned.closing))
        return names, findings

    def _overview(self) -> tuple[list[str], pd.DataFrame]:
        report, (names, findings) = self._learned.report, self._words
        members = member_line(names, report.weights / report.series)
        return [self._title(), members, *findings, *self._stopped()], pd.DataFrame()

    @lazy
    def _dormant(self) -> list[tuple[int, str]]:
        return list(self._history.parts.total(task(_dormant)))

    def _stopped(self) -> list[str]:
        count = sum(own for own, _ in self._dormant)
        return [f"warning: {count:,} dormant series, {example}" for _, example in self._dormant[:1]]

    def _save_folder(self, path: Location) -> None:
        document = {"settings": write_settings(self._settings), "ensemble": write_plan(self._learned.plan)}
        save_parts(self, path, document, _write, self._learned.closing)


def restored_auto(
    model: Auto, manifest: Entry, batch: Agreement
) -> Callable[[Partitions, Edition], DistributedAutoFit]:
    """A function from the names of a folder's parts to its fit."""
    plan, settings = read_plan(manifest["ensemble"], batch.schema), read_settings(manifest["settings"])
    return lambda names, origin: DistributedAutoFit(
        model, settings, Learned.of(batch, plan, names.each(task(_read, batch, plan)).kept()), origin
    )


def _weights_frame(share: Share, most: int | None = None) -> pd.DataFrame:
    forecaster, series = share.learned([]), np.flatnonzero(share.counted)[:most]
    return weights_frame(share.history.schema, series, forecaster.names, forecaster.weights()[series])


def _weights(share: Share) -> list[Array]:
    return [share.learned([]).weights()[share.counted]]


def _words(share: Share, closing: Closing, kinds: list[str]) -> tuple[list[str], list[str]]:
    forecaster = share.learned(closing)
    return forecaster.names, forecaster.findings(share.history, kinds)


def _dormant(share: Share) -> list[tuple[int, str]]:
    history = replace(share.history)  # so that the share does not keep the rows that this gathers
    series = np.flatnonzero(history.dormant & share.counted)
    return [(series.size, such_as(history, series))] if series.size else []


def _write(share: Share, name: PartName, closing: Closing) -> list[int]:
    return write_part(name, share.history, {"learned": dict(share.learned(closing).arrays())})


@serial_blas()
def _read(name: PartName, batch: Agreement, plan: Plan) -> Share:
    with read_part(name) as saved:
        share = Share.of(read_rows(saved, batch.schema, batch.design, batch.first, batch.last), name.place, plan.bar)
        return replace(share, forecaster=read_learned(saved, plan, share.history, share.hashes))
