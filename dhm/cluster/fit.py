"""One pooled panel, fitted to a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dhm.arguments import whole_number
from dhm.cluster.forecast import DistributedForecast
from dhm.cluster.graph import Partitions, current_client, task
from dhm.cluster.history import DistributedHistory
from dhm.cluster.part import Agreement
from dhm.cluster.routing import as_dask
from dhm.cluster.saving import save_parts
from dhm.cluster.scaling import data_scales
from dhm.cluster.support import require_pooled_panel
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import DataError
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.inference.settings import Settings
from dhm.online.updating import updated
from dhm.results.fit import Fit
from dhm.runtime.machine import serial_blas
from dhm.runtime.sequence import Journal
from dhm.sampling.convergence import effective_size
from dhm.spec import ModelSpec
from dhm.storage.format.disk import Location
from dhm.storage.format.entry import Entry
from dhm.storage.format.folders import Edition, PartName, read_part, read_rows, write_part
from dhm.storage.format.posteriors import read_inference, write_inference
from dhm.support import DISTRIBUTED
from dhm.terms import Term


@serial_blas()
def fit_distributed(spec: ModelSpec, data: Any, settings: Settings) -> DistributedFit:
    """See `Model.fit`."""
    require_pooled_panel(spec)
    history = DistributedHistory.read(spec, as_dask(data, "data"), settings.executor or current_client())
    if not history.tally.values:
        raise DataError(f"column {spec.named} has no values, so there is nothing to fit.")
    space = ParameterSpace.of(history, data_scales(history))
    # The samplers run here. It is each of their likelihoods that is spread over the workers.
    return DistributedFit(Posterior.of(history, replace(settings, executor=None), space))


def _extended(posterior: Posterior, history: DistributedHistory, learn: bool) -> Posterior:
    """With a longer history. Particles hold the shared states alone, so they filter from the start when next asked."""
    if learn and posterior.sampled:
        return updated(posterior, history, None, True)
    moved = replace(posterior, history=history, space=replace(posterior.space, history=history), _particles={})
    if not posterior.sampled:
        return moved
    chosen, weights = posterior.to_carry()
    outcome = posterior.outcome._replace(sample=posterior.outcome.sample.only(chosen, weights))
    return replace(moved, outcome=outcome, carried=posterior.carried or effective_size(weights), frozen=True)


class PartitionedFit(Fit):
    """What the fits to a Dask DataFrame share."""

    _history: DistributedHistory
    _origin: Edition | None  # the saved parts that it, or a fit that it was updated from, was loaded from

    def _save_folder(self, path: Location) -> None:
        raise NotImplementedError

    def _stopped(self) -> list[str]:
        return []

    def _value_count(self) -> int:
        return self._history.tally.values

    def __reduce__(self) -> NoReturn:
        raise DISTRIBUTED.error("pickling", "Use save and dhm.load.")


class DistributedFit(PartitionedFit):
    """The result of `Model.fit` on a Dask DataFrame. The rows stay on the workers, so it needs its client to be open.

    `summary`, `draws`, `priors`, `loglik`, `log_evidence` and `to_arviz` are as for any `Fit`.
    """

    _limits = (DISTRIBUTED,)

    def __init__(self, posterior: Posterior, origin: Edition | None = None) -> None:
        super().__init__(posterior)
        self._origin = origin

    @property
    def log_evidence(self) -> float:
        """See `Fit.log_evidence`."""
        sampled = np.nan if self._posterior.frozen else self._posterior.whole.outcome.sample.log_evidence
        return float((self.loglik if self.method == "exact" else sampled) - self._history.tally.log_slope)

    def states(self, term: str | Term, kind: str = "smoothed", interval: float = 0.9) -> pd.DataFrame:
        """The smoothed states of a term that is shared, by all series or by coarser groups. See `Fit.states`."""
        if kind in ("filtered", "prior"):
            raise DISTRIBUTED.error(f"states of the kind {kind!r}", 'Ask for "smoothed".')
        if self._history.design.places[i := self._find(term)].block == 0:
            label = self._spec.terms[i].label
            raise DISTRIBUTED.error(
                f"the states of {label}, which each series has for itself", "Ask for a shared term."
            )
        return super().states(term, kind, interval)

    def forecast(self, h: int, future: Any = None, *, censor: bool = True) -> DistributedForecast:  # type: ignore[override]
        """Every series in each of the next h periods, computed on the workers.

        Parameters
        ----------
        h : int
        future : pandas or Dask DataFrame, optional
            As for `Fit.forecast`. With all the series columns it is split among the workers. Otherwise each gets all.
        """
        return DistributedForecast.of(self._posterior, self._history, whole_number(h, "h"), future)

    @serial_blas()
    def update(self, rows: Any, late: str = "error", *, learn: bool = False) -> DistributedFit:
        """A new fit that has also seen these rows.

        Parameters
        ----------
        rows : pandas or Dask DataFrame
            Later periods, partitioned in any way. New series and new groups are welcome.
        late : {"error", "add", "replace"}
            What to do with rows for periods already seen.
        learn : bool
            As for `Fit.update`, but off unless asked for, since it takes a pass over all the rows for each draw.
        """
        history = self._history.longer(as_dask(rows, "rows"), late)
        return (
            self
            if history is self._history
            else DistributedFit(_extended(self._posterior, history, learn), self._origin)
        )

    def _save_folder(self, path: Location) -> None:
        save_parts(self, path, write_inference(self._posterior, False), _write)


def restored(manifest: Entry, batch: Agreement) -> Callable[[Partitions, Edition], DistributedFit]:
    """A function from the names of a folder's parts to its fit."""
    require_pooled_panel(batch.schema.spec)
    posterior = read_inference(manifest, History(batch.schema, batch.design, Journal(), batch.first, batch.last), False)

    def finish(names: Partitions, origin: Edition) -> DistributedFit:
        history = DistributedHistory.holding(batch, names.each(task(_read, batch)).kept())
        space = replace(posterior.space, history=history)
        particles = {point: Particle(space, own.x, own.seed) for point, own in posterior._particles.items()}
        return DistributedFit(replace(posterior, history=history, space=space, _particles=particles), origin)

    return finish


def _write(part: History, name: PartName) -> list[int]:
    return write_part(name, part)


def _read(name: PartName, batch: Agreement) -> History:
    with read_part(name) as saved:
        return read_rows(saved, batch.schema, batch.design, batch.first, batch.last)
