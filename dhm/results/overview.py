"""How a `Fit` shows itself, as text and in a notebook."""

import numpy as np
import pandas as pd

from dhm.boundary.notebook import card
from dhm.design.history import History
from dhm.inference.posterior import Posterior
from dhm.reports.lives import dormancy
from dhm.reports.summary import hyperparameters

_METHODS = {
    "exact": "exact, with every variance known",
    "map": "map, with hyperparameters fixed at their posterior mode",
    "laplace": "laplace, a full posterior by importance sampling",
    "gibbs": "mcmc, a full posterior by Markov chains",
}


class Overview:
    """A base of `Fit`."""

    _posterior: Posterior
    _history: History

    def _value_count(self) -> int:
        dropped = self._history.dropped
        return int(np.count_nonzero(~np.isnan(self._history.records.y)) + (dropped.values.sum() if dropped else 0))

    def _title(self) -> str:
        history, schema = self._history, self._history.schema
        span = f"{schema.calendar.name(history.first)} to {schema.calendar.name(history.last)}"
        count = len(schema.groups[0]) - (history.is_retired(schema).sum() if history.retired else 0)
        return f"Fit of {schema.spec.named}: {count:,} series, {self._value_count():,} values, {span}"

    def _stopped(self) -> list[str]:
        dormant = np.flatnonzero(self._history.dormant)
        return [f"warning: {dormancy(self._history, dormant)}"] if dormant.size else []

    def _overview(self) -> tuple[list[str], pd.DataFrame]:
        history, outcome = self._history, self._posterior.outcome
        spec = history.schema.spec
        lines = [
            self._title(),
            f"terms: {' + '.join(term.label for term in spec.terms)}",
            f"method: {_METHODS[outcome.method]}" + "; slim, without its history" * (history.dropped is not None),
            *([f"warning: {outcome.trouble}"] if outcome.trouble else []),
            *self._stopped(),
        ]
        return lines, hyperparameters(self._posterior, 0.9)

    def __repr__(self) -> str:
        lines, table = self._overview()
        return "\n".join(lines + ([table.to_string(max_rows=30, float_format="{:.4g}".format)] if len(table) else []))

    def _repr_html_(self) -> str:
        (title, *lines), table = self._overview()
        facts = [line.partition(": ")[::2] if ": " in line else ("note", line) for line in lines]
        return card(title, facts, table.dropna(axis=1, how="all").reset_index(names="parameter"))
