"""What makes a new `Fit` from an old one: new rows, corrections, breaks and retirements; and what shows the need."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd
from numpy.typing import ArrayLike

from dhm.boundary.calls import Framed
from dhm.data.records import Records
from dhm.design.history import History
from dhm.inference.posterior import Posterior
from dhm.online import interventions
from dhm.online.guards import guarded
from dhm.online.monitor import Errors, modal_forecasts, surprises
from dhm.online.retiring import retiring, without_retired
from dhm.online.updating import taken_in, updated
from dhm.reports.lives import series_frame
from dhm.runtime.jit import Index
from dhm.runtime.machine import serial_blas
from dhm.support import optional
from dhm.terms import Term

if TYPE_CHECKING:
    from dhm.results.fit import Fit


class Changes(Framed):
    """A base of `Fit`."""

    _posterior: Posterior
    _history: History

    def _of(self, posterior: Posterior) -> Fit:
        raise NotImplementedError

    def _find(self, term: str | Term) -> int:
        raise NotImplementedError

    @serial_blas()
    def update(self, rows: pd.DataFrame, late: str = "error", *, learn: bool = True) -> Fit:
        """A new fit that has also seen these rows, without refitting.

        Parameters
        ----------
        rows : DataFrame
            Any number of later periods. New groups are welcome.
        late : {"error", "add", "replace", "skip"}
            What to do with rows for periods already seen. Taking them in filters the history again.
        learn : bool
            A full posterior reweights its draws, and refreshes them when the weights have decayed. A "map" fit seeks
            its mode again as the history grows. False freezes either; a later update that learns catches up.
        """
        if (longer := guarded(self._history, rows, late)) is None:
            return cast("Fit", self)
        history, new = longer
        return self._of(taken_in(self._posterior, history, new, learn, late == "replace" and new is None))

    @optional
    def series(self) -> pd.DataFrame:
        """A row for each series: its labels, the times of its `first` and `last` values, their count, and a `status`.

        That is "new" in its first season, "dormant" after a long silence, "retired" after `retire`, or else "active".
        """
        return series_frame(self._history)

    @optional
    def retire(self, rows: pd.DataFrame) -> Fit:
        """A new fit that no longer forecasts or sums the series of these rows, such as some of `series()`.

        What they have taught about the others stays. A slim fit drops their states. A new value reopens one.
        """
        history = retiring(self._history, rows)
        posterior = replace(self._posterior, history=history, _particles=dict(self._posterior._particles))
        return self._of(without_retired(posterior) if history.dropped else posterior)

    @optional
    def monitor(self, periods: int = 8, odds: float = 100.0) -> pd.DataFrame:
        """Which series have surprised the model in its last few periods, and how.

        Parameters
        ----------
        periods : int
            How far back to look.
        odds : float
            The Bayes factor against the model at which to speak up. Raise it for a large panel.

        Returns
        -------
        DataFrame
            A row for each surprise, strongest first: its time and series, `actual`, `expected`, `z`, `log_odds`, and
            a `verdict` of "outlier", "shift" or, until a later value tells them apart, "outlier or shift".
        """
        return surprises(self._history, self._watched, periods, odds)

    def _watched(self, recent: Records, begin: int) -> Iterator[tuple[int, Index, Errors]]:
        return modal_forecasts(self._posterior, recent, begin)

    @serial_blas()
    @optional
    def ignore(self, rows: pd.DataFrame, *, learn: bool = True) -> Fit:
        """A new fit that treats the values at these times and series as missing. Rows of `monitor()` will do."""
        return self._of(taken_in(self._posterior, interventions.ignoring(self._history, rows), None, learn, True))

    @serial_blas()
    @optional
    def add_break(
        self, term: str | Term, time: Hashable, groups: Any = None, sd: ArrayLike | None = None, *, learn: bool = True
    ) -> Fit:
        """A new fit in which a term may jump at one time, past or future.

        Parameters
        ----------
        term : str
        time
            The first period after the break.
        groups : label, list or DataFrame, optional
            The groups that jump, for a term with `by`. By default, all that are known.
        sd : float or sequence, optional
            The size of the jump, for all components or for each. By default it is wide, so the past is forgotten.
        """
        history, space = interventions.breaking(self._posterior, self._find(term), time, groups, sd)
        return self._of(updated(self._posterior, history, None, learn, space))
