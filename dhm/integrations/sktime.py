"""Any dhm model as an sktime forecaster."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.frames import Field
from dhm.errors import ModelError
from dhm.families import Gaussian
from dhm.integrations.long_rows import LongRows, default_model, frequency
from dhm.integrations.nodes import Nodes
from dhm.model import Model
from dhm.models.ensembles import EnsembleModel
from dhm.results.forecast import Forecast
from dhm.runtime.jit import Array, Index
from dhm.spec import ModelSpec
from dhm.terms import Level

try:
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
except ModuleNotFoundError as error:
    raise ImportError('DHMForecaster needs sktime. Install it with: pip install "dhm[sktime]"') from error

__all__ = ["DHMForecaster"]

_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
_DRAWS = 4000  # behind the correlations between a series' steps


class DHMForecaster(BaseForecaster):
    """A dhm model as an sktime forecaster. The series of a panel or a hierarchy are fitted together.

    `predict` gives the mean. A total, which has the label "__total", is forecast as the sum of its parts, with their
    joint uncertainty. One that is not their sum in the data is fitted as a series of its own.

    Parameters
    ----------
    model : Model, `models.auto` or Ensemble, optional
        By default `models.auto`, with the columns of `X` as covariates and a hierarchy's outer levels as groups.
        Otherwise `y` is its response and the last level of the index its time, whatever their names. Its other
        columns are levels of the index or columns of `X`. A model with no series is fitted to each series apart.
    method : str
        As for `Model.fit`.
    random_state : int or RandomState, optional
        The `seed` of `Model.fit`.

    Attributes
    ----------
    fit_ : Fit
        dhm's own fit, with its components, effects and the rest.

    Examples
    --------
    >>> import pandas as pd
    >>> from dhm.integrations.sktime import DHMForecaster
    >>> y = pd.Series([20.0, 20, 20, 20, 30, 50, 0] * 10, pd.period_range("2025-01-06", periods=70, freq="D"))
    >>> DHMForecaster().fit(y).predict(fh=[5, 6]).round().tolist()
    [30.0, 50.0]
    """

    _tags = {
        "authors": "dhm",
        "maintainers": "dhm",
        "y_inner_mtype": _FRAMES,
        "X_inner_mtype": _FRAMES,
        "requires-fh-in-fit": False,
        "capability:exogenous": True,
        "capability:categorical_in_X": True,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:update": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }

    def __init__(
        self, model: Model | EnsembleModel | None = None, method: str = "auto", random_state: Any = None
    ) -> None:
        self.model, self.method, self.random_state = model, method, random_state
        super().__init__()

    def __dynamic_tags__(self) -> None:
        if isinstance(self.model, Model | EnsembleModel):
            spec = ModelSpec.of(self.model)
            frames = _FRAMES if spec.keys else _FRAMES[0]
            self.set_tags(y_inner_mtype=frames, X_inner_mtype=frames)
            self.set_tags(**{"capability:multivariate": len(spec.responses) > 1})

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> "DHMForecaster":
        model: Any = default_model(y, X) if self.model is None else self.model
        if not isinstance(model, Model | EnsembleModel):
            raise ModelError(f"model is a {type(model).__name__}. Give a dhm model that is not fitted, or None.")
        if ModelSpec.of(model).model.freq is None:
            model = replace(model, freq=frequency(self.cutoff))  # type: ignore[type-var]
        seed = self.random_state
        seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
        self._nodes, self._levels, self._columns = Nodes.of(y), list(y.index.names), y.columns
        parts = _parts(y, self._nodes)
        self._rows = LongRows.of(ModelSpec.of(model), parts, self.model is None).knowing(X)
        self.fit_ = model.fit(self._rows.observed(parts), self.method, seed)
        return self

    def _update(self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True) -> "DHMForecaster":
        """An ensemble's learning is part of each step, so only a `Model` has parameters to hold still."""
        y = y[self._columns] if y.shape[1] > 1 else y
        nodes, rows = Nodes.of(y, self._nodes), self._rows.knowing(X)
        learn = update_params or not isinstance(self.fit_.model, Model)
        self.fit_ = self.fit_.update(rows.observed(_parts(y, nodes)), "replace", learn=learn)
        self._nodes, self._rows = nodes, rows
        return self

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        index, means = self._read(fh, X, lambda forecast: forecast._means[None])
        return pd.DataFrame(means[:, :, 0], index, self._columns)

    def _predict_quantiles(self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]) -> pd.DataFrame:
        index, found = self._read(fh, X, lambda forecast: forecast.quantile(alpha))
        return pd.DataFrame(found.reshape(len(index), -1), index, self._get_columns("predict_quantiles", alpha=alpha))

    def _predict_var(self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False) -> pd.DataFrame:
        index, sd = self._read(fh, X, lambda forecast: forecast._moments[1][None])
        if not cov:
            return pd.DataFrame(sd[:, :, 0] ** 2, index, self._get_columns("predict_var"))
        draws = self._read(fh, X, lambda forecast: forecast.sample(_DRAWS, self.fit_._settings.seed))[1]
        spread = draws.std(axis=2, keepdims=True)
        scaled = (draws - draws.mean(axis=2, keepdims=True)) * sd / np.where(spread > 0, spread, 1)
        scaled = scaled.reshape(-1, len(fh), *scaled.shape[1:])
        found = np.einsum("ntqd,nuqd->ntqu", scaled, scaled).reshape(len(index), -1) / _DRAWS
        steps = index.get_level_values(-1)[: len(fh)]
        return pd.DataFrame(found, index, pd.MultiIndex.from_product([self._get_columns("predict_var"), steps]))

    def _read(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, read: Callable[[Forecast], Array]
    ) -> tuple[pd.Index, Array]:
        """Each series at each time of `fh`, and (those rows, responses, k) from what `read` gives as (k, values)."""
        wanted, nodes = self._absolute(fh), self._nodes
        times, asked = self._leading_to(wanted)
        fitted, q = np.flatnonzero(~nodes.summed), len(self._columns)
        series, step = np.repeat(fitted, len(times)), np.tile(np.arange(len(times)), fitted.size)
        rows = self._rows.knowing(X).at(self._index(fitted, times))
        sums = {f"__sum {k}": parent[series] for k, parent in enumerate(nodes.sums())}
        forecast = self.fit_._asked(rows.assign(**sums), step < asked if asked < len(times) else None)
        own = read(forecast)
        found = np.empty((len(nodes.labels), asked, q, len(own)))
        found[fitted] = own.T.reshape(fitted.size, asked, q, -1)
        for name in sums:
            table = (totals := forecast.aggregate(name))._keys
            kept = table[name].to_numpy() >= 0
            response = pd.Index(self._rows.spec.responses).get_indexer(table["response"]) if q > 1 else 0 * kept
            at = (table[name].to_numpy(), np.unique(totals._periods, return_inverse=True)[1], response)
            found[tuple(each[kept] for each in at)] = read(totals).T[kept]
        found = found[:, times.get_indexer(wanted)][:, :, np.argsort(self._rows.responses)]
        return self._index(np.arange(len(nodes.labels)), wanted), found.reshape(-1, *found.shape[2:])

    def _absolute(self, fh: ForecastingHorizon) -> pd.Index:
        """sktime cannot step through dates that carry no frequency, as a panel's seldom do. The fit has found one."""
        dates = isinstance(self.cutoff, pd.DatetimeIndex) and self.cutoff.freq is None
        if dates and fh.is_relative and fh.to_pandas().dtype.kind == "i" and not self._rows.spec.irregular:
            return self.fit_._history.schema.calendar.times(self._period(self.cutoff) + fh.to_numpy())
        return fh.to_absolute_index(self.cutoff)

    def _period(self, times: pd.Index) -> int:
        """The fit's number for the last of them."""
        field = Field(pd.DataFrame({"fh": times[-1:]}), "fh")
        return int(self.fit_._history.schema.calendar.periods(field)[0])

    def _leading_to(self, wanted: pd.Index) -> tuple[pd.Index, int]:
        """The times to ask about, and how many are forecast. Lags need the steps between, and leads some beyond."""
        spec, history, wanted = self._rows.spec, self.fit_._history, wanted.sort_values()
        if not spec.lags or (end := self._period(wanted)) <= history.last:
            return wanted, len(wanted)
        reach = -min((lead.periods for lead in spec.leads), default=0)
        times = wanted.union(history.schema.calendar.times(np.arange(history.last, end + reach) + 1))
        return times, len(times) - reach

    def _index(self, series: Index, times: pd.Index) -> pd.Index:
        if len(self._levels) == 1:
            return times.rename(self._levels[0])
        labels = self._nodes.labels[series.repeat(len(times))]
        levels = [labels.get_level_values(j) for j in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, times[np.tile(range(len(times)), series.size)]], names=self._levels)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The forecasters that sktime's checks try: the default, and a model that is written out."""
        return [{}, {"model": Model("y", [Level(sd=0.5)], time="time", family=Gaussian(sd=1))}]


def _parts(y: pd.DataFrame, nodes: Nodes) -> pd.DataFrame:
    """Without the totals."""
    return y[~nodes.summed[nodes.positions(y.index)]] if nodes.summed.any() else y
