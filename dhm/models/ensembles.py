"""The models whose forecasts combine members: the automatic forecaster, and an ensemble of any models."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import pandas as pd

from dhm.arguments import ColumnNames, Seed, is_number, read_names, whole_number
from dhm.boundary.calls import Framed
from dhm.boundary.notebook import card
from dhm.columns import Column, Covariates, Derived, Excess, Lag, Occasions, Size, read_holidays
from dhm.data.files.origin import fit_as_read
from dhm.data.frames import require_frame
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.ensemble.auto.forecaster import AutoForecaster
from dhm.ensemble.auto.plan import usual_horizon
from dhm.ensemble.combination import Combination, frame_of
from dhm.errors import DataError, ModelError
from dhm.inference.settings import Settings
from dhm.model import Model
from dhm.results.ensemble_fit import EnsembleFit, require_one_row_each
from dhm.runtime.executors import Workers, is_partitioned
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import serial_blas
from dhm.spec import Frequency, ModelSpec, Names
from dhm.support import DISTRIBUTED, ENSEMBLE
from dhm.terms import Intercept, Regression, Term
from dhm.terms.base import describe

if TYPE_CHECKING:
    from dhm.ensemble.predictive import Forecaster
    from dhm.results.fit import Fit


def _reading(
    response: str,
    time: str,
    series: Names,
    groups: Sequence[Names],
    covariates: Sequence[Column],
    freq: Frequency | None,
    blanks: dict[str, float],
    marks: Names,
) -> ModelSpec:
    """The spec of a model that reads these columns, and checks them as any other does."""
    terms: list[Term] = [Intercept(), *(Intercept(by=names, name=f"by {i}") for i, names in enumerate(groups))]
    terms = [*terms, Regression(*covariates)] if covariates else terms
    if isinstance(freq, str) and freq == "irregular":
        raise ModelError('models.auto and Ensemble cannot take freq="irregular". Write one model out, or use a grid.')
    return ModelSpec(Model(response, terms, time=time, series=series or None, freq=freq), blanks, marks)


class EnsembleModel(Framed):
    """What `models.auto` and `Ensemble` share."""

    _spec: ModelSpec

    @property
    def _censors(self) -> bool:
        """Whether some member's forecasts are censored."""
        return False

    def _forecaster(self, history: History, settings: Settings) -> Forecaster:
        raise NotImplementedError

    def fit(
        self,
        data: pd.DataFrame,
        method: str = "auto",
        seed: Seed = None,
        progress: bool | None = None,
        executor: Workers = None,
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
    ) -> EnsembleFit:
        """Learn from a long frame, in any row order.

        An `Ensemble` hands the other arguments to each `Model` among its members. `models.auto` samples nothing, and
        uses only `seed`, which fixes the draws behind its sums. It also takes a Dask DataFrame, which it fits on the
        workers of `executor` or of Dask's current client.
        """
        settings = Settings.read(method, seed, progress, executor, draws, warmup, chains)
        if is_partitioned(data):
            return self._fit_partitioned(data, settings)  # type: ignore[return-value]
        return fit_as_read(self._fit, data, settings)

    def _fit_partitioned(self, data: object, settings: Settings) -> Fit:
        raise DISTRIBUTED.error("an Ensemble", "Fit each of its members on its own.")

    def fit_each(
        self,
        data: pd.DataFrame,
        by: ColumnNames,
        method: str = "auto",
        seed: Seed = None,
        progress: bool | None = None,
        executor: Workers = None,
    ) -> dict[Hashable, Fit]:
        """A separate fit for each value of some columns. See `Model.fit_each`."""
        from dhm.cluster.each import fit_each

        return fit_each(self._fit, data, by, lambda: Settings.read(method, seed, progress, executor, None, None, 4))

    def _fit(self, data: pd.DataFrame, settings: Settings) -> EnsembleFit:
        history = History.of(*Schema.of(self._spec, require_frame(data, "data")))
        require_one_row_each(history, history.records)
        return self._fitted(history, settings)

    @serial_blas()
    def _fitted(self, history: History, settings: Settings) -> EnsembleFit:
        if not history.seen.size:
            raise DataError(f"column {self._spec.named} has no values, so there is nothing to learn from.")
        return EnsembleFit(self, history, replace(settings, executor=None), self._forecaster(history, settings))

    def simulate(self, rows: pd.DataFrame, seed: Seed = None) -> NoReturn:
        """Refused: an ensemble has no prior to draw from."""
        raise ENSEMBLE.error("simulate", "Fit it, and draw from a forecast with sample.")

    def with_priors(self, fit: Fit) -> NoReturn:
        """Refused: an ensemble has no priors."""
        raise ENSEMBLE.error("with_priors", "Update the earlier fit instead.")


@dataclass(frozen=True, repr=False)
class Auto(EnsembleModel):
    """What `models.auto` returns."""

    _kind = "auto"  # in a description
    response: str
    _: KW_ONLY
    time: str
    series: Names | None = None
    groups: Names = ()
    covariates: tuple[Column, ...] = ()
    periods: tuple[float, ...] | None = None
    holidays: str | Derived | Sequence[str | Derived] | None = None
    horizon: int | None = None
    freq: Frequency | None = None
    stockouts: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.response, str):
            raise ModelError(f"response is {self.response!r}. auto takes one column's name: fit each on its own.")
        for name in ("series", "groups"):
            object.__setattr__(self, name, read_names(getattr(self, name), name) or (None if name == "series" else ()))
        columns = self.covariates if isinstance(self.covariates, list | tuple) else (self.covariates,)
        object.__setattr__(self, "covariates", () if self.covariates is None else tuple(columns))
        for column in self.covariates:
            if isinstance(column, Size | Excess) or (isinstance(column, Lag) and column.column == self.response):
                raise ModelError(
                    f"covariates has {column!r}, but auto sees to a series' own size and past. Leave it out."
                )
        if self.groups and not self.series:
            raise ModelError(f"groups is {list(self.groups)}, but series is None. Name the columns of a series.")
        if self.periods is not None:
            given = list(self.periods) if pd.api.types.is_list_like(self.periods) else [self.periods]
            if not all(is_number(period) and period >= 2 for period in given):
                raise ModelError(f"periods is {self.periods!r}. Give each cycle's length, 2 or more, or () for none.")
            object.__setattr__(self, "periods", tuple(sorted({float(period) for period in given})))  # type: ignore[arg-type]
        if self.horizon is not None:
            object.__setattr__(self, "horizon", whole_number(self.horizon, "horizon"))
        if isinstance(self.holidays, list):
            object.__setattr__(self, "holidays", tuple(self.holidays))
        if not isinstance(self.stockouts, str | None):
            raise ModelError(f"stockouts is {self.stockouts!r}. Give the name of a column that marks them.")
        if self.stockouts in (self.response, self.time, *self._spec.keys, *self._spec.inputs):
            raise ModelError(f"{self.stockouts!r} marks stock-outs, so it can have no other role in the model.")

    @lazy
    def _spec(self) -> ModelSpec:  # type: ignore[override]
        groups = [(name,) for name in self.groups]
        columns = sorted([*self.covariates, *read_holidays(self.holidays)], key=lambda own: isinstance(own, Occasions))
        marks = (self.stockouts,) if self.stockouts else ()
        blanks = dict.fromkeys(marks, 0.0)
        return _reading(self.response, self.time, self.series or (), groups, columns, self.freq, blanks, marks)

    def _forecaster(self, history: History, settings: Settings) -> Forecaster:
        _require_no_method(settings)
        return AutoForecaster.of(history, self.periods, self.horizon)

    def _fit_partitioned(self, data: object, settings: Settings) -> Fit:
        from dhm.cluster.auto.fit import fit_distributed_auto

        _require_no_method(settings)
        return fit_distributed_auto(self, data, settings)

    def __repr__(self) -> str:
        return "a" + describe(self)[1:]

    def _repr_html_(self) -> str:
        names = ("time", "series", "freq", "groups", "covariates", "holidays", "stockouts")
        seasons = "found from the data" if self.periods is None else [f"{period:g}" for period in self.periods]
        chosen = [("seasons", seasons or "none"), ("horizon", self.horizon or "from the frequency")]
        return card(f"Automatic model of {self._spec.named}", [*((own, getattr(self, own)) for own in names), *chosen])


def _require_no_method(settings: Settings) -> None:
    if settings.method != "auto" or settings.sized or settings.warmup is not None:
        raise ModelError("models.auto chooses no method and samples nothing. Leave out method, draws and warmup.")


def auto(
    response: str,
    *,
    time: str,
    series: ColumnNames | None = None,
    groups: ColumnNames = (),
    covariates: Covariates = (),
    periods: float | Sequence[float] | None = None,
    holidays: str | Derived | Sequence[str | Derived] | None = None,
    horizon: int | None = None,
    freq: Frequency | None = None,
    stockouts: str | None = None,
) -> Auto:
    """The automatic forecaster. Name the columns, and it finds the seasons, the scale and the rest.

    Parameters
    ----------
    response : str
        The column to forecast. NaN is missing, and so is a period with no row.
    time : str
    series : str or list of str, optional
        What identifies a series. Leave it out for just one.
    groups : str or list of str
        Columns that put series in groups, such as a region. A series borrows from each of its groups.
    covariates : str or list
        Columns of numbers or categories that are known in advance, such as a price, or a `lag` or `lead` of one.
    periods : float or list of float, optional
        The seasonal cycles, in periods, or () for none. By default, those of the calendar and any clear ones.
    holidays : str, optional
        A country's code, such as "US" or "DE-BY", for its holidays and the day either side. Or what `dhm.holidays` or
        `dhm.events` returns, or a list of those.
    horizon : int, optional
        The leads that matter most. By default it comes from the frequency. Any lead can be forecast.
    freq : str or int, optional
        The length of a period, where the times do not settle it.
    stockouts : str, optional
        A column that is true or 1 where stock ran out, so that the response is only a lower bound on demand. Forecasts
        are of demand, and do not need the column.

    Examples
    --------
    >>> data = pd.DataFrame({"day": pd.date_range("2025-01-06", periods=70), "sales": [20, 20, 20, 20, 30, 50, 0] * 10})
    >>> fit = dhm.models.auto("sales", time="day").fit(data)
    >>> fit.forecast(7).to_frame()["median"].tolist()
    [20.0, 20.0, 20.0, 20.0, 30.0, 50.0, 0.0]
    """
    names = {"series": series, "groups": groups, "covariates": covariates, "periods": periods}
    return Auto(response, time=time, holidays=holidays, horizon=horizon, freq=freq, stockouts=stockouts, **names)  # type: ignore[arg-type]


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble(EnsembleModel):
    """Several models of one response, under weights that are learned online for each series and shrunk to the panel's.

    Parameters
    ----------
    members : dict
        Models by name, all with the same response, time and series. Any may be `models.auto`.
    horizon : int, optional
        The leads on which members are scored. By default it comes from the frequency.
    freq : str or int, optional
        The length of a period, for all the members.

    Examples
    --------
    >>> data = pd.DataFrame({"t": range(40), "y": np.arange(40) + np.sin(range(40))})
    >>> level, trend = (dhm.Model("y", [term], time="t") for term in (dhm.Level(), dhm.Trend()))
    >>> dhm.Ensemble({"level": level, "trend": trend}).fit(data, "map").weights().round(2)
      member  weight
    0  level     0.0
    1  trend     1.0
    """

    _kind = "Ensemble"
    members: Mapping[str, Model | EnsembleModel]
    _: KW_ONLY
    horizon: int | None = None
    freq: Frequency | None = None

    def __post_init__(self) -> None:
        members = self.members
        if not (isinstance(members, Mapping) and members and all(isinstance(name, str) for name in members)):
            raise ModelError('An Ensemble takes a dict of models by name, such as {"auto": ..., "mine": ...}.')
        for name, member in members.items():
            if not isinstance(member, Model | EnsembleModel):
                raise ModelError(f"The member {name!r} is a {type(member).__name__}. Give a model that is not fitted.")
            spec, first = ModelSpec.of(member), ModelSpec.of(next(iter(members.values())))
            if len(spec.responses) > 1 or (spec.keys and not spec.series):
                raise ModelError(f"The member {name!r} needs one response, and series= if it has any groups.")
            if (spec.responses, spec.time, set(spec.series)) != (first.responses, first.time, set(first.series)):
                raise ModelError(f"The member {name!r} has another response, time or series than the first has.")
        object.__setattr__(self, "members", dict(members))
        if self.horizon is not None:
            object.__setattr__(self, "horizon", whole_number(self.horizon, "horizon"))
        _ = self._spec

    @lazy
    def _spec(self) -> ModelSpec:  # type: ignore[override]
        first, *_ = specs = [ModelSpec.of(member) for member in self.members.values()]
        groups = dict.fromkeys(tuple(names) for spec in specs for names in spec.groupings[1:])
        keys = {*first.series, *(name for names in groups for name in names)}
        strict = {name for spec in specs for name in spec.covariates if name not in spec.blanks}
        blanks = {name: fill for spec in specs for name, fill in spec.blanks.items() if name not in strict}
        marks = tuple(dict.fromkeys(name for spec in specs for name in spec.marks if name in blanks))
        columns = (name for spec in specs for name in spec.covariates)
        covariates = tuple(dict.fromkeys(name for name in columns if name not in (*keys, *marks)))
        given = ("irregular",) * any(spec.irregular for spec in specs) + (self.freq, *(s.model.freq for s in specs))
        freq = next((own for own in given if own is not None), None)
        return _reading(first.responses[0], first.time, first.series, list(groups), covariates, freq, blanks, marks)

    @property
    def _censors(self) -> bool:
        return any(
            own._censors if isinstance(own, EnsembleModel) else bool(own.family.blanks) for own in self.members.values()
        )

    def _members(self, settings: Settings, history: History, early: bool) -> dict[str, Fit]:
        """The start of the data may be too short to show the frequency, so its fits are given the calendar."""
        frame, fits = frame_of(history.schema, history.records), {}
        for name, member in self.members.items():
            member = replace(member, freq=history.schema.calendar if early else self._spec.model.freq)  # type: ignore[type-var]
            plain = Settings.read("auto", settings.seed, None, None, None, None, 4)
            fits[name] = member._fit(frame, plain if isinstance(member, Auto) else settings)
        return fits

    def _forecaster(self, history: History, settings: Settings) -> Forecaster:
        fitter = partial(self._members, replace(settings, executor=None))
        return Combination.of(fitter, history, self.horizon or usual_horizon(history.schema.calendar))

    def __repr__(self) -> str:
        return f"Ensemble({self.members!r}{f', horizon={self.horizon}' * bool(self.horizon)})"

    def _repr_html_(self) -> str:
        spec = self._spec
        facts = [("time", spec.time), ("series", spec.series), ("freq", self.freq), ("horizon", self.horizon)]
        members = pd.DataFrame({"member": list(self.members), "model": list(map(_in_brief, self.members.values()))})
        return card(f"Ensemble for {spec.named}", facts, members)


def _in_brief(member: Model | EnsembleModel) -> str:
    if isinstance(member, Model):
        return f"{type(member.family).__name__}: {' + '.join(term.label for term in member.terms)}"
    return f"an ensemble of {', '.join(member.members)}" if isinstance(member, Ensemble) else "automatic"
