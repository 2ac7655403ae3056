"""A model that has seen data."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dhm.arguments import tails
from dhm.boundary.kinds import FrameKind
from dhm.data.frames import require_frame, suggestion
from dhm.data.schema import Schema
from dhm.data.tables import beside, each_response
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import DataError, ModelError
from dhm.inference.posterior import Posterior
from dhm.inference.settings import Settings
from dhm.predict.doubts import check_origins
from dhm.predict.predictive import Predictive
from dhm.predict.states import states
from dhm.priors import Prior
from dhm.reports.export import to_arviz, with_states
from dhm.reports.left_out import left_out
from dhm.reports.loo.scores import LeftOut, feedback_limits, left_out_values
from dhm.reports.summary import cell_coefficients, describe, draws_frame, loadings_frame, summary_frame
from dhm.results.fit_answers import Answers
from dhm.results.fit_changes import Changes
from dhm.results.fit_levels import ReturnLevels
from dhm.results.fit_maps import Maps
from dhm.results.forecast import Forecast
from dhm.results.overview import Overview
from dhm.runtime.lazy import lazy
from dhm.runtime.machine import serial_blas
from dhm.spec import ModelSpec
from dhm.support import DRIFT, ONE_MODEL, SLIM, Limit, optional, require, supports
from dhm.terms import Term
from dhm.terms.lattice import SIDES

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


class Fit(Answers, Changes, Maps, ReturnLevels, Overview):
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

    def _of(self, posterior: Posterior) -> Fit:
        return Fit(posterior)

    def _with(self, **settings: Any) -> Fit:
        return Fit(replace(self._posterior, settings=replace(self._settings, **settings)))

    @property
    def _frames(self) -> FrameKind | None:
        return self._settings.frames

    def _in_kind(self, kind: FrameKind) -> Fit:
        keys = (self._spec.time, *self._spec.keys)
        kind = kind._replace(types={name: own for name, own in kind.types.items() if name in keys})
        return self if kind == self._frames else self._with(frames=kind)

    @property
    def _limits(self) -> tuple[Limit, ...]:
        return (SLIM,) * self.slim + (DRIFT,) * (self._spec.drift is not None)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._spec.model

    @property
    def method(self) -> str:
        """The method behind the current hyperparameters: "exact", "map", "laplace" or "mcmc".

        The last is reported by its other name, "gibbs", unless it was asked for as "mcmc". The default is "map" on a
        large panel, and then draws the hyperparameters only when `summary`, `draws` or the like first asks for them.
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
        posterior, transform, y = self._posterior.whole, self._spec.transform, self._history.seen.y
        found = (
            self.loglik
            if self.method == "exact"
            else np.nan
            if posterior.frozen or self._spec.drift or self._spec.factors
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
        return summary_frame(self._posterior.whole, interval)

    def weights(self) -> pd.DataFrame:
        """For `models.auto` or an `Ensemble`: the series columns, `member` and `weight`. Each series' add up to 1."""
        raise ONE_MODEL.error("weights")

    @optional
    def states(self, term: str | Term, kind: str = "smoothed", interval: float = 0.9) -> pd.DataFrame:
        """A term's states on the model's scale: time, `by`, any `response`, `component, mean, sd, lower, upper`.

        Parameters
        ----------
        term : str
            Its name, such as "level[state]". A `VAR` named "var" also has "var.own", "var.growth", "var.north" and so
            on, with a row for each cell and no time. A `Factor` has "factor.loadings", with a row for each group.
        kind : {"smoothed", "filtered", "prior"}
            Given all the data, those up to each period, or those before it.
        """
        if kind not in ("smoothed", "filtered", "prior"):
            raise ModelError(f'kind is {kind!r}. Use "smoothed", "filtered" or "prior".')
        tails(interval)
        for i, each in enumerate(self._spec.terms):
            if i in self._spec.factors and term == f"{each.label}.loadings":
                return loadings_frame(self._history.schema, self._spec.factors[i], interval)
            if each.coupled and term in [f"{each.label}.{name}" for name in ("own", "growth", *SIDES)]:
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

    def loo(self) -> pd.DataFrame:
        """Each value's log score, on the data's scale, as predicted from all the other values. Nothing is refitted.

        The other values include later ones, and the row's other responses. To rank fits, use `dhm.compare`.

        Returns
        -------
        DataFrame
            For each value that the fit has learned from, in order: its keys, `actual` and `log_score`; `pareto_k`, the
            shape of the tail of the importance weights, or NaN if there are none; and whether the score is `reliable`.
            A warning counts those that are not.

        Examples
        --------
        >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 15.0]})
        >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
        >>> model.fit(data).loo()["log_score"].round().tolist()
        [-3.0, -1.0, -2.0, -8.0]
        """
        for limit in self._loo_limits:
            require(limit, "loo")
        self._left_out.warn_if_poor()
        return self._left_out.frame()

    @optional
    def save(self, path: str | PathLike[str], *, slim: bool = False) -> None:
        """Write the fit to one file, for `dhm.load`. If the write fails or is killed, any old file there survives.

        A fit to a Dask DataFrame is written to a folder, which all its workers must be able to reach.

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
            "effects": the rows of `effects`, by name. It takes `column` (by default, each), `by` and `interval`.
            "trace": the draws. "priors": each posterior beside its prior.
            "return_levels": level against return period, with the observed values at their plotting positions. It
            takes `series` (by default the first six), `time` (the next period), `covariates` as for `map`, `longest`
            (the last return period), and `rate` and `interval` as for `return_level`.
            "qq": a GEV's or GPD's values on the standard Gumbel or exponential scale, against that law's quantiles. It
            takes `series` (by default all, pooled) and the band's `interval`.
            "covariance": the residuals' covariance against distance, beside the model's and a band from simulation.
            It takes `term` (by default a spatial one that changes in time), `bins` and `interval`.
            "mesh": an `SPDE`'s mesh and the stations. It takes `term`.
        **options
            Those that the kind takes.
        """
        from dhm.plots.gallery import draw

        if kind in ("components", "return_levels", "qq", "covariance"):
            self._history.require_whole(f"plot({kind!r})")
        return draw(self, kind, options)

    @optional
    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        """Draws of the hyperparameters and the shared constant coefficients, as an ArviZ `DataTree`.

        It needs the `arviz` extra. A slim fit and a fit to a Dask DataFrame give only the hyperparameters.

        Parameters
        ----------
        log_likelihood : bool, optional
            Whether to add each value's log density under each draw, in the order of `loo`, for ArviZ's own `loo`. The
            states are mostly integrated out, given the other values, so it does not suit WAIC. By default it is there
            if the fit has `loo` and is not large. A very large fit has its coefficients only if this is True.

        Examples
        --------
        >>> data = pd.DataFrame({"t": range(8), "price": [2.0, 3.0] * 4, "y": [30.0, 20, 31, 22, 28, 19, 30, 21]})
        >>> fit = dhm.Model("y", [dhm.Regression("price", intercept=True)], time="t").fit(data, seed=1, draws=100)
        >>> tree = fit.to_arviz()
        >>> tree.posterior["regression.price"].shape, tree.log_likelihood["y"].shape
        ((4, 25), (4, 25, 8))
        """
        if log_likelihood not in (None, True, False):
            raise ModelError(f"log_likelihood is {log_likelihood!r}. Give True, False or None.")
        for limit in self._loo_limits if log_likelihood else ():
            require(limit, "loo", "to_arviz(log_likelihood=True)")
        if not all(supports(limit, "loo") for limit in self._limits):
            return to_arviz(self._draws, self.method, self._posterior.settings.chains)
        return with_states(self._posterior.whole, self.method, False if feedback_limits(self._spec) else log_likelihood)

    @property
    def _loo_limits(self) -> tuple[Limit, ...]:
        return (*self._limits, *feedback_limits(self._spec))

    @lazy
    def _left_out(self) -> LeftOut:
        return left_out_values(self._posterior)

    @lazy
    @serial_blas()
    def _loglik(self) -> float:
        terms, drift = self._posterior.modal.loglik_terms(self._history), self._posterior.drift
        return terms.loglik(self._posterior.scale) if drift is None else terms.loglik(None) + drift.gain

    @lazy
    @serial_blas()
    def _draws(self) -> pd.DataFrame:
        return draws_frame(self._posterior.whole)

    def _find(self, term: str | Term) -> int:
        labels, label = [each.label for each in self._spec.terms], term.label if isinstance(term, Term) else term
        if label not in labels:
            raise ModelError(f"The model has no term named {label!r}. {suggestion(label, labels)}")
        return labels.index(label)
