"""The description of a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dhm.arguments import read_names
from dhm.checks import check_model
from dhm.columns import Column, Derived, Lag
from dhm.errors import ModelError
from dhm.families import Family, Gaussian
from dhm.runtime.lazy import lazy
from dhm.space.base import Structure
from dhm.space.grid import Cells
from dhm.terms import Noise
from dhm.terms.base import Term
from dhm.transforms import Transform, read_transform

if TYPE_CHECKING:
    import pandas as pd

    from dhm.results.fit import Fit


@dataclass(frozen=True, repr=False)
class Model:
    """A dynamic hierarchical model of a long DataFrame. It is immutable, and holds no data.

    Parameters
    ----------
    response : str or list of str
        The column to model, or several that share the terms' covariances. NaN is missing.
    terms : list of terms
        Their sum is the linear predictor. There is no hidden intercept.
    time : str
        A column or index level of integers, dates, Periods, or text that spells them. Periods with no row still pass.
    series : str or list of str, optional
        What identifies a series. If given, two rows for one series and period are an error; if not, replicates.
    freq : str or int, optional
        The length of a period, where the times do not settle it.
    family : a family from `dhm.families`
    scale : priors.InverseGamma or priors.InverseWishart, optional
        An unknown factor on every variance. Every sd is then a ratio to its root. For several responses it is their
        covariance, which by default has a weak prior scaled to the data.
    transform : {"log", "log1p", "sqrt"} or transforms.BoxCox, optional
        The model is of the transformed response. Forecasts come back in the data's units.
    """

    response: Any
    terms: Sequence[Term]
    _: KW_ONLY
    time: str
    series: Any = None
    freq: Any = None
    family: Any = Gaussian()
    scale: Any = None
    transform: Any = None
    inherited: tuple[tuple[str, Any], ...] = ()  # the priors that `with_priors` matched, by parameter

    def __post_init__(self) -> None:
        responses = read_names(self.response, "response")
        if not responses:
            raise ModelError(f"response is {self.response!r}. Give a column's name, or a list of them.")
        terms = tuple(self.terms) if isinstance(self.terms, list | tuple) else (self.terms,)
        if not terms or not all(isinstance(term, Term) for term in terms):
            raise ModelError(f"terms is {self.terms!r}. Give a list such as [dhm.Level(), dhm.Seasonal(12)].")
        if not isinstance(self.time, str):
            raise ModelError(f"time is {self.time!r}. Give the name of one column or index level.")
        if not isinstance(self.family, Family):
            raise ModelError(f"family is {self.family!r}. Give one from dhm.families, such as Poisson().")
        labels = [term.label for term in terms]
        terms = tuple(
            replace(term, name=f"{label}:{','.join(term.on)}")
            if labels.count(label) > 1 and term.on and not term.name
            else term
            for term, label in zip(terms, labels, strict=True)
        )
        object.__setattr__(self, "response", responses if len(responses) > 1 else responses[0])
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "series", read_names(self.series, "series") or None)
        read_transform(self.transform)
        check_model(self)

    def fit(
        self,
        data: pd.DataFrame,
        method: str = "auto",
        seed: Any = None,
        progress: bool | None = None,
        executor: Any = None,
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
    ) -> Fit:
        """Learn from a long frame, in any row order.

        Parameters
        ----------
        data : DataFrame
            A Dask DataFrame stays on its workers, if the model is a Gaussian panel.
        method : {"auto", "exact", "map", "laplace", "gibbs"}
            "exact" needs every variance known, up to `scale`. "map" fixes the hyperparameters at their posterior mode.
            "laplace" and "gibbs" give the full posterior, by importance sampling and by MCMC. "auto" is "exact" where
            it can be, and otherwise "laplace", falling back to "gibbs" if that fails its check.
        seed : int, optional
            Fixes the draws of this fit and of all its updates.
        progress : bool, optional
            By default, long work shows a bar in a terminal or a notebook.
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where to run the samplers' work, instead of this process's threads. The draws are the same.
        draws : int, optional
            How many draws to keep, over all chains. By default 1,000.
        warmup : int, optional
            Sweeps that each chain spends adapting.
        chains : int
        """
        from dhm.inference.settings import Settings
        from dhm.results.fit import fit_model
        from dhm.runtime.executors import is_partitioned

        settings = Settings.read(method, seed, progress, executor, draws, warmup, chains)
        if is_partitioned(data):
            from dhm.cluster.fit import fit_distributed

            return fit_distributed(self, data, settings)
        return fit_model(self, data, settings)

    def fit_each(
        self,
        data: pd.DataFrame,
        by: Any,
        method: str = "auto",
        seed: Any = None,
        progress: bool | None = None,
        executor: Any = None,
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
    ) -> dict[Any, Fit]:
        """A separate fit for each value of some columns. They share nothing, not even default priors.

        Parameters
        ----------
        data : DataFrame
        by : str or list of str
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where to run the fits, each as one task. The other arguments are those of `fit`.

        Returns
        -------
        dict
            What `fit` gives for each label's rows, in the labels' order. Several columns give tuples as keys.
        """
        from dhm.cluster.each import fit_each
        from dhm.inference.settings import Settings

        return fit_each(self, data, by, lambda: Settings.read(method, seed, progress, executor, draws, warmup, chains))

    def simulate(self, rows: pd.DataFrame, seed: Any = None) -> pd.DataFrame:
        """A copy of `rows` with the response drawn from the model.

        Hyperparameters are drawn from their priors, and are listed in the result's `attrs["parameters"]`. Default
        priors are those for a response about zero with an sd of 1.
        """
        from dhm.predict.simulation import simulate

        return simulate(self, rows, seed)

    def with_priors(self, fit: Fit) -> Model:
        """This model, with priors matched to an earlier fit's posterior wherever the two share a parameter's name.

        Learned hyperparameters are matched one by one, and so are shared constant coefficients of the same columns,
        unless there is a common scale. What is known stays known, and other states start as they would have. Fit it to
        new rows only, or the old ones count twice.
        """
        from dhm.matching import loadings
        from dhm.reports.summary import matched_priors
        from dhm.results.fit import Fit

        if not isinstance(fit, Fit):
            raise ModelError(f"with_priors takes the result of Model.fit, not {type(fit).__name__}.")
        if fit.model._measure != self._measure:
            raise ModelError(
                "with_priors needs a fit with the same family, transform and use of scale=, and the same responses if "
                "there are several, or its sizes mean nothing."
            )
        labels = ("obs.", "scale", *(f"{term.label}." for term in self.terms))
        found = {name: prior for name, prior in matched_priors(fit._posterior).items() if name.startswith(labels)}
        earlier = {term.label: loadings(term) for term in fit.model.terms}
        for term in self.terms:
            if earlier.get(term.label) != loadings(term) or (term.initial and 0 in np.ravel(term.initial.sd)):
                for name in ("initial", "own.field", "growth.field"):
                    found.pop(f"{term.label}.{name}", None)
        return replace(self, inherited=tuple((dict(self.inherited) | found).items()))

    @property
    def _measure(self) -> tuple[Any, ...]:
        """What its sds are relative to."""
        return self.transform, type(self.family), self._responses if len(self._responses) > 1 else self.scale is None

    @lazy
    def _releases(self) -> bool:
        return any(term._releases for term in self.terms)

    @lazy
    def _transform(self) -> Transform:
        return read_transform(self.transform)

    @lazy
    def _responses(self) -> tuple[str, ...]:
        return read_names(self.response, "response")

    @property
    def _named(self) -> str:
        return ", ".join(map(repr, self._responses))

    @lazy
    def _gaussian(self) -> bool:
        return isinstance(self.family, Gaussian)

    @lazy
    def _pooled(self) -> tuple[str, ...] | None:
        """The columns whose groups each have their own level of noise."""
        return self.family.by if self._gaussian and isinstance(self.family.by, tuple) else None

    @lazy
    def _terms(self) -> tuple[Term, ...]:
        """The user's terms, and then the noise itself if it is correlated between groups."""
        family = self.family
        if not (self._gaussian and isinstance(family.by, Structure)):
            return tuple(self.terms)
        fixed = family.sd is None and family.variance is None and (self.scale is not None or len(self._responses) > 1)
        return (*self.terms, Noise(by=family.by, sd=1.0 if fixed else family.sd, variance=family.variance, name="obs"))

    def _feeds(self, term: Term) -> tuple[str, ...]:
        """The family's parameters that a term feeds. Either usual name will do for the first."""
        first = next(iter(self.family.links))
        usual = ("mean", "location") if first in ("mean", "location") else ()
        return tuple(first if name in usual else name for name in term.on or (first,))

    @lazy
    def _fed(self) -> tuple[str, ...]:
        return tuple(name for name in self.family.links if any(name in self._feeds(term) for term in self.terms))

    @lazy
    def _keys(self) -> tuple[str, ...]:
        """The series columns, then all others that label groups."""
        groups = (self.series, *(term.groups for term in self._terms), self._pooled)
        return tuple(dict.fromkeys(name for names in groups for name in names or ()))

    @lazy
    def _coordinates(self) -> tuple[str, ...]:
        spatial = (term.groups for term in self._terms if isinstance(term.by, Structure) and term.by.numeric)
        return tuple(dict.fromkeys(name for names in spatial for name in names))

    @lazy
    def _groupings(self) -> tuple[tuple[str, ...], ...]:
        """The distinct sets of columns that define groups. The first defines the series."""
        found = {frozenset(self.series or self._keys): self.series or self._keys}
        for names in filter(None, (*(term.groups for term in self._terms), self._pooled)):
            found.setdefault(frozenset(names), names)
        grids = dict.fromkeys(filter(None, (getattr(term.by, "lattice", None) for term in self._terms)))
        return (*found.values(), *map(Cells.of, grids))

    def _grouping_of(self, by: tuple[str, ...] | Structure | None) -> int | None:
        if isinstance(by, Structure) and by.lattice:
            return [getattr(names, "grid", None) for names in self._groupings].index(by.lattice)
        columns = by.columns if isinstance(by, Structure) else by
        return [set(names) for names in self._groupings].index(set(columns)) if columns else None

    @lazy
    def _inputs(self) -> tuple[Column, ...]:
        columns = (column for term in self.terms for column in (*term.inputs, term.times))
        return tuple(dict.fromkeys(column for column in columns if column is not None))

    @lazy
    def _lags(self) -> tuple[Lag, ...]:
        return tuple(column for column in self._inputs if isinstance(column, Lag))

    @lazy
    def _covariates(self) -> tuple[str, ...]:
        """Every column of the frame that is read as a value: by a term, by a derived column or by the family."""
        own = [column for column in (*self._inputs, *self.family.known.values()) if isinstance(column, str)]
        sources = (name for column in self._inputs if isinstance(column, Derived) for name in column.sources)
        return tuple(dict.fromkeys([*own, *(name for name in sources if name not in self._responses)]))

    @lazy
    def _needs_size(self) -> bool:
        return any(column.needs_size for column in self._inputs if isinstance(column, Derived))

    @lazy
    def _has_intercept(self) -> bool:
        return any(part.level for term in self.terms if not term.times for part in term.components(lambda _: [""]))

    def __repr__(self) -> str:
        options = {name: getattr(self, name) for name in ("time", "series", "freq", "family", "scale", "transform")}
        options["series"] = self.series and (list(self.series) if len(self.series) > 1 else self.series[0])
        shown = ", ".join(f"{name}={value!r}" for name, value in options.items() if value not in (None, Gaussian()))
        shown += f", inherited=<{len(self.inherited)} priors>" if self.inherited else ""
        response = list(self.response) if len(self._responses) > 1 else self.response
        terms = "".join(f"        {term!r},\n" for term in self.terms)
        return f"Model(\n    {response!r},\n    [\n{terms}    ],\n    {shown},\n)"
