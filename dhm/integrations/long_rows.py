"""From sktime's indexed `y` and `X` to the long rows that a model reads."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dhm.errors import DataError, ModelError
from dhm.integrations.nodes import labels_of
from dhm.models.ensembles import auto
from dhm.spec import ModelSpec, Names


def default_model(y: pd.DataFrame, X: pd.DataFrame | None) -> Any:
    """`models.auto` with the data's own names, where they have any. Each outer level of a hierarchy is a group."""
    taken = [] if X is None else [str(name) for name in X.columns]
    covariates, usual = list(taken), [*(f"level_{j}" for j in range(y.index.nlevels - 1)), "time", "y"]
    for given, name in zip([*y.index.names, y.columns[0]], usual, strict=True):
        name = given if isinstance(given, str) else name
        while name in taken:
            name += "_"
        taken.append(name)
    *series, time, response = taken[len(covariates) :]
    return auto(response, time=time, series=series, groups=series[:-1], covariates=covariates)


def frequency(cutoff: pd.Index) -> Any:
    """What sktime takes a step to be, where the times do not say it themselves."""
    if isinstance(cutoff, pd.DatetimeIndex):
        return cutoff.freq
    return None if isinstance(cutoff, pd.PeriodIndex) else 1


class LongRows(NamedTuple):
    """Which of the model's columns each part of `y` is, and all of `X` that has been seen."""

    spec: ModelSpec
    levels: dict[str, int]  # the columns that are levels of the index
    responses: list[int]  # the columns of `y`, in the model's order
    exogenous: tuple[pd.DataFrame, ...] = ()

    @classmethod
    def of(cls, spec: ModelSpec, y: pd.DataFrame, positional: bool) -> "LongRows":
        """Levels and responses go by name, or else by position."""
        names, series = list(y.index.names[:-1]), spec.groupings[0]
        levels = {name: j for j, name in enumerate(names) if name in (*spec.keys, *spec.covariates)}
        if not names:
            levels = dict.fromkeys(spec.series, 0)
        elif positional or (len(series) == len(names) and not levels):
            levels = {name: j for j, name in enumerate(series)}
        labels = labels_of(y.index).unique()
        told = [labels.get_level_values(levels[name]) for name in series if name in levels]
        if names and not (told and pd.MultiIndex.from_arrays(told).is_unique):
            raise ModelError(
                f"The model's series are {list(series)}, which do not tell apart those of y, whose levels are {names}. "
                "Give the levels and series= the same names."
            )
        if y.shape[1] != len(spec.responses):
            raise DataError(f"y has the columns {list(y.columns)}, but the model's responses are {spec.named}.")
        named = set(y.columns) == set(spec.responses)
        return cls(spec, levels, [y.columns.get_loc(name) if named else j for j, name in enumerate(spec.responses)])

    def knowing(self, X: pd.DataFrame | None) -> "LongRows":
        """With the columns of `X` that the model reads."""
        if X is None or not (read := [name for name in X.columns if str(name) in self._others]):
            return self
        return self._replace(exogenous=(*self.exogenous, X[read].rename(columns=str)))

    def observed(self, y: pd.DataFrame) -> pd.DataFrame:
        """The rows of `y`."""
        values = {name: y.iloc[:, j].array for name, j in zip(self.spec.responses, self.responses, strict=True)}
        return self.at(y.index).assign(**values)

    def at(self, index: pd.Index) -> pd.DataFrame:
        """Rows for these labels and times, with whatever `X` has said of them. The newest `X` comes first."""
        labels = labels_of(index)
        rows = pd.DataFrame({name: labels.get_level_values(j) for name, j in self.levels.items()}, range(len(index)))
        rows[self.spec.time] = index.get_level_values(-1)
        if not self.exogenous:
            return rows
        found = self.exogenous[-1].reindex(index)
        if found.shape[1] < len(self._others) or found.isna().any(axis=None):
            known = pd.concat(self.exogenous)
            known = known.groupby(level=list(range(index.nlevels)), sort=False, observed=True).last()
            found = _with_constants(known.reindex(index), known)
        return rows.assign(**{name: values.array for name, values in found.items()})

    @property
    def _others(self) -> Names:
        return tuple({*self.spec.keys, *self.spec.covariates} - {*self.levels})


def _with_constants(found: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """A column that has never varied within a series is carried on, as `Fit.forecast` does."""
    codes, labels = labels_of(known.index).factorize()
    series = known.groupby(codes)
    at = np.asarray(labels.get_indexer(labels_of(found.index)))
    for name in known.columns[series.nunique().max() <= 1]:
        found[name] = found[name].fillna(series[name].first().reindex(at).set_axis(found.index))
    return found
