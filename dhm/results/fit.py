"""A model that has seen data."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dhm.arguments import tails, whole_number
from dhm.data.frames import Field, require_frame, suggestion
from dhm.data.lags import require_one_plan, with_lags
from dhm.data.records import Records
from dhm.data.schema import Schema
from dhm.data.tables import beside, each_response
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import DataError, ModelError
from dhm.inference.posterior import Posterior
from dhm.inference.settings import Settings
from dhm.online import interventions
from dhm.online.monitor import Errors, modal_forecasts, surprises
from dhm.online.retiring import retiring, without_retired
from dhm.online.updating import taken_in, updated
from dhm.predict.doubts import check_origins, checked
from dhm.predict.feedback import without_stranded
from dhm.predict.future import future_rows, require_live
from dhm.predict.predictive import Predictive
from dhm.predict.states import states
from dhm.priors import Prior
from dhm.reports.export import to_arviz
from dhm.reports.left_out import left_out
from dhm.reports.lives import series_frame
from dhm.reports.return_levels import Rate, return_levels
from dhm.reports.summary import cell_coefficients, describe, draws_frame, summary_frame
from dhm.results.fit_maps import Maps
from dhm.results.forecast import Forecast
from dhm.results.overview import Overview
from dhm.runtime.jit import Index
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import serial_blas
from dhm.spec import ModelSpec
from dhm.support import ONE_MODEL, SLIM, Limit, optional
from dhm.terms import Term

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dhm.model import Model
    from dhm.reports.diagnostics import Diagnostics


@serial_blas()
def fit_model(spec: ModelSpec, data: pd.DataFrame, settings: Settings) -> Fit:
    """See `Model.fit`."""
    schema, records = Schema.of(spec, require_frame(data, "data"))
    history = History.of(schema, records)
    scaled = not spec.gaussian or any(term.initial is None and not term.by for term in spec.terms)
    for name, y in zip(spec.responses, history.seen.columns.T, strict=True):
        if scaled and np.isnan(y).all():
            lagged = " whose lags are known" * bool(spec.lags)
            raise DataError(f"column {name!r} has no values{lagged}, so default priors cannot be scaled to it.")
    check_origins(space := ParameterSpace.of(history), history)
    return Fit(Posterior.of(history, settings, space))


class Fit(Maps, Overview):
    """The result of `Model.fit`. It never changes, and computes only what is asked of it.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> fit = model.fit(data[:3]).update(data[3:])
    >>> fit.states("level")["mean"].round(1).tolist()
    [10.1, 10.4, 10.6, 10.9]
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._history, self._spec = posterior, posterior.history, posterior.history.schema.spec
        self._settings = posterior.settings

    def _with(self, **settings: Any) -> Fit:
        return Fit(replace(self._posterior, settings=replace(self._settings, **settings)))

    @property
    def _limits(self) -> tuple[Limit, ...]:
        return (SLIM,) * self.slim

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._spec.model

    @property
    def method(self) -> str:
        """The method behind the current hyperparameters: "exact", "map", "laplace" or "mcmc".

        The last is reported by its other name, "gibbs", unless it was asked for as "mcmc".
        """
        method = self._posterior.outcome.method
        return "mcmc" if method == "gibbs" and self._posterior.settings.method == "mcmc" else method

    @property
    def slim(self) -> bool:
        """Whether it was saved without its history. See `save`."""
        return self._history.dropped is not None

    @property
    @optional
    def priors(self) -> dict[str, Prior]:
        """Every prior in use. Defaults were scaled to the data at `fit`, and updates keep them."""
        return self._posterior.space.priors

    @property
    @optional
    def loglik(self) -> float:
        """The log density of the transformed response at the known or modal hyperparameters, states integrated out."""
        return self._loglik

    @property
    @optional
    def log_evidence(self) -> float:
        """The log marginal likelihood of the response on the data's scale, for comparing models of the same rows.

        It is exact under "exact", a Monte Carlo estimate for a full posterior, and NaN otherwise.
        """
        posterior, transform, y = self._posterior, self._spec.transform, self._history.seen.y
        found = (
            self.loglik
            if self.method == "exact"
            else np.nan
            if posterior.frozen
            else posterior.outcome.sample.log_evidence
        )
        x = transform.forward(y[~np.isnan(y)])
        return float(found - np.log(transform.slope(x)).sum()) if np.all(x > transform.floor) else np.nan

    @property
    @optional
    def draws(self) -> pd.DataFrame:
        """Equally weighted draws of the learned hyperparameters, indexed by (chain, draw)."""
        return self._draws.copy()

    def summary(self, interval: float = 0.9) -> pd.DataFrame:
        """Hyperparameters and constant coefficients: `mean, sd, lower, upper`, and `ess, rhat` where sampled."""
        return summary_frame(self._posterior, interval)

    def weights(self) -> pd.DataFrame:
        """For `models.auto` or an `Ensemble`: the series columns, `member` and `weight`. Each series' add up to 1."""
        raise ONE_MODEL.error("weights")

    @optional
    def states(self, term: str | Term, kind: str = "smoothed", interval: float = 0.9) -> pd.DataFrame:
        """A term's states on the model's scale: time, `by`, any `response`, `component, mean, sd, lower, upper`.

        Parameters
        ----------
        term : str
            Its name, such as "level[state]". A `VAR` named "var" also has "var.own" and "var.growth", with a row for
            each cell and no time.
        kind : {"smoothed", "filtered", "prior"}
            Given all the data, those up to each period, or those before it.
        """
        if kind not in ("smoothed", "filtered", "prior"):
            raise ModelError(f'kind is {kind!r}. Use "smoothed", "filtered" or "prior".')
        tails(interval)
        for i, each in enumerate(self._spec.terms):
            if each.coupled and term in (f"{each.label}.own", f"{each.label}.growth"):
                name = str(term).rpartition(".")[2]
                return beside(
                    each.by.cells(), {"component": name} | cell_coefficients(self._posterior, i, name, interval)
                )
        self._history.require_whole("states")
        i, history, schema = self._find(term), self._history, self._history.schema
        found, by = describe(states(self._posterior, i, kind), interval), self._spec.terms[i].by
        responses = pd.Index(self._spec.responses)
        names = pd.Index([part.name for part in history.design.components[i]])
        n_units = history.n_units[history.design.places[i].block]
        t, unit, j, part = np.indices((history.periods, n_units, len(responses), len(names))).reshape(4, -1)
        keys = {self._spec.time: schema.calendar.times(history.first + np.arange(history.periods)).take(t)}
        if (grouping := self._spec.grouping_of(by)) is not None:
            labels = schema.group_labels(grouping, unit)
            keys |= {name: labels[name] for name in self._spec.terms[i].groups}
        keys |= {"response": responses.take(j)} if len(responses) > 1 else {}
        return beside(pd.DataFrame(keys), {"component": names.take(part)} | found)

    @optional
    def one_step(self, interval: float = 0.9) -> pd.DataFrame:
        """For each row taken in, in order: the forecast made before its period, and `actual, error, log_score, pit`.

        The hyperparameters are the fit's own, learned from all its rows. For a strict test, use `dhm.backtest`.
        """
        records, schema = self._history.records, self._history.schema
        keys, known, responses = schema.keys(records), records.answerable, self._spec.responses
        rows = records.take(known)
        forecast = Forecast(Predictive(self._posterior, schema, rows, True, "prior"), keys[known])
        found = pd.DataFrame(
            forecast._scores(rows.y.ravel(), interval, crps=False), np.flatnonzero(known.repeat(len(responses)))
        )
        return beside(each_response(keys, responses), dict(found.reindex(range(records.y.size)).items()))

    @optional
    def leave_one_out(self, series: object = None, interval: float = 0.9) -> pd.DataFrame:
        """Each series' values as predicted from all the others', with the columns of `Forecast.score`.

        Nothing is refitted: the hyperparameters are the known or modal ones, learned with that series in. `series`
        lists the labels of those to check; by default, all.
        """
        return left_out(self._posterior, series, interval)

    @optional
    def predict(self, rows: pd.DataFrame, noise: bool = True) -> Forecast:
        """A fresh observation at each row: past or future, of a known group or a new one, at any place.

        With `noise=False`, its expected value instead, a GEV's location or a GPD's scale. Any response column is
        ignored. Where the fit has the same row with only some of its responses, the others are imputed from those.
        """
        history = self._history
        schema, records = history.schema.read(
            require_frame(rows, "rows"), (history.first, history.last), response=False
        )
        if (early := records.period < history.first).any():
            first = schema.calendar.name(history.first)
            raise Field(rows, self._spec.time).fault(early, f"before the model starts, at {first}. Drop the row.")
        if records.period.min(initial=history.last + 1) <= history.last:
            history.require_whole("predict, for a period already seen,")
        history.require_room(int(records.period.max(initial=history.last)))
        require_live(history, schema, records)
        if history.tail is not None:
            require_one_plan(schema, records)
            later = records.period.min(initial=history.last + 1) > history.last
            records = with_lags(schema, records, history.tail if later else history.records)
        records = checked(self._posterior.space, history, schema, records)
        return Forecast(Predictive(self._posterior, schema, records, noise), rows.copy())

    def forecast(self, h: int, future: pd.DataFrame | None = None) -> Forecast:
        """Every series that is not retired, in each of the next h periods.

        `future` supplies covariates, matched on time and on whichever series columns it has; its other rows are
        ignored. A covariate that it omits is carried forward, if it has been constant within each series.
        """
        rows = future_rows(self._history, whole_number(h, "h"), future)
        return self.predict(without_stranded(self._history, rows) if self._spec.lags else rows)

    @optional
    def return_level(
        self, period: ArrayLike, rows: pd.DataFrame | None = None, *, rate: Rate = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """The value that the law at each place and time exceeds once in `period` periods, on average.

        It is refused for a Gaussian, and under a transform.

        Parameters
        ----------
        period : float or list of float
        rows : DataFrame, optional
            As for `predict`. By default, every series in the next period.
        rate : float, str or array, optional
            How many values occur in a period. Under a `GPD` the default is each series' own count of exceedances for
            each period in which it has a row, or the average for a new one, and is taken as known. A period
            counts as its `block_share`, if the rows had that column. Under other families the default is 1.

        Returns
        -------
        DataFrame
            The rows' keys, `return_period`, and the level's posterior `mean, sd, median, lower, upper`.
        """
        return return_levels(self.forecast(1) if rows is None else self.predict(rows), period, rate, interval)

    @serial_blas()
    def update(self, rows: pd.DataFrame, late: str = "error", *, learn: bool = True) -> Fit:
        """A new fit that has also seen these rows, without refitting.

        Parameters
        ----------
        rows : DataFrame
            Any number of later periods. New groups are welcome.
        late : {"error", "add", "replace"}
            What to do with rows for periods already seen. Taking them in filters the history again.
        learn : bool
            A full posterior reweights its draws, and refreshes them when the weights have decayed. A "map" fit seeks
            its mode again as the history grows. False freezes either; a later update that learns catches up.
        """
        if not len(require_frame(rows, "rows")):
            return self
        history, new = self._history.extended(rows, late)
        return Fit(taken_in(self._posterior, history, new, learn, late == "replace" and new is None))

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
        return Fit(without_retired(posterior) if self.slim else posterior)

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
        return Fit(taken_in(self._posterior, interventions.ignoring(self._history, rows), None, learn, True))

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
        return Fit(updated(self._posterior, history, None, learn, space))

    @optional
    def save(self, path: str | PathLike[str], *, slim: bool = False) -> None:
        """Write the fit to one file, for `dhm.load`. If the write fails or is killed, any old file there survives.

        Parameters
        ----------
        path : str or Path
        slim : bool
            Leave out the history, so that the file does not grow with time. It still updates and forecasts, but cannot
            look back, take late rows or refresh its draws. A slim fit stays slim.
        """
        from dhm.storage.format.writing import save

        save(self, path, slim=slim)

    @optional
    def diagnostics(self) -> Diagnostics:
        """Checks of the sampler, the residuals and the priors, with a verdict in plain words."""
        from dhm.reports.diagnostics import diagnose

        return diagnose(self)

    @optional
    def plot(self, kind: str = "components", **options: object) -> Figure:
        """One of several pictures of the fit.

        Parameters
        ----------
        kind : str
            "components": each term over time.
            "trace": the draws. "priors": each posterior beside its prior.
            "return_levels": level against return period, with the observed values at their plotting positions. It
            takes `series` (by default the first six), `time` (the next period), `covariates` as for `map`, `longest`
            (the last return period), and `rate` and `interval` as for `return_level`.
            "covariance": the residuals' covariance against distance, beside the model's and a band from simulation.
            It takes `term` (by default a spatial one that changes in time), `bins` and `interval`.
            "mesh": an `SPDE`'s mesh and the stations. It takes `term`.
        **options
            Those that the kind takes.
        """
        from dhm.plots.gallery import draw

        if kind in ("components", "return_levels", "covariance"):
            self._history.require_whole(f"plot({kind!r})")
        return draw(self, kind, options)

    @optional
    def to_arviz(self) -> Any:
        """The draws as an ArviZ `DataTree`. It needs the `arviz` extra."""
        return to_arviz(self._draws, self.method, self._posterior.settings.chains)

    @lazy
    @serial_blas()
    def _loglik(self) -> float:
        return self._posterior.modal.loglik_terms(self._history).loglik(self._posterior.scale)

    @lazy
    @serial_blas()
    def _draws(self) -> pd.DataFrame:
        return draws_frame(self._posterior)

    def _find(self, term: str | Term) -> int:
        labels, label = [each.label for each in self._spec.terms], term.label if isinstance(term, Term) else term
        if label not in labels:
            raise ModelError(f"The model has no term named {label!r}. {suggestion(label, labels)}")
        return labels.index(label)
