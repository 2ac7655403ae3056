"""The description of a model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dhm.arguments import ColumnNames, Seed, read_names
from dhm.boundary.calls import Framed
from dhm.boundary.notebook import card
from dhm.checks import check_model
from dhm.errors import ModelError
from dhm.families import Family, Gaussian
from dhm.priors import Prior
from dhm.runtime.executors import Workers
from dhm.runtime.lazy import lazy
from dhm.spec import Frequency, ModelSpec
from dhm.terms.base import Term
from dhm.transforms import Transform

if TYPE_CHECKING:
    from dhm.inference.settings import Settings
    from dhm.results.fit import Fit


def _renamed(term: Term, name: str) -> Term:
    """`replace` cannot do it for a Regression, whose columns are not a keyword."""
    object.__setattr__(found := copy(term), "name", name)
    return found


@dataclass(frozen=True, repr=False)
class Model(Framed):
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
        The length of a period, where the times do not settle it. With "irregular", times are any instants.
    family : a family from `dhm.families`
    scale : priors.InverseGamma or priors.InverseWishart, optional
        An unknown factor on every variance. Every sd is then a ratio to its root. For several responses it is their
        covariance, which by default has a weak prior scaled to the data.
    transform : {"log", "log1p", "sqrt"} or transforms.BoxCox, optional
        For a Gaussian or a StudentT. The model is of the transformed response, and forecasts come back in the data's
        units.
    time_unit : str or float, optional
        With irregular times: what variances, coefficients and cycles are stated for, such as "1D". By default, the
        median gap within series. `forecast` steps by it.

    Examples
    --------
    >>> terms = [dhm.Trend(), dhm.Seasonal(12), dhm.Level(by="store")]
    >>> model = dhm.Model("sales", terms, time="month", series="store", transform="sqrt")
    >>> [term.label for term in model.terms]
    ['trend', 'seasonal', 'level[store]']
    """

    response: Any
    terms: Sequence[Term]
    _: KW_ONLY
    time: str
    series: Any = None
    freq: Frequency | None = None
    family: Any = Gaussian()
    scale: Prior | None = None
    transform: str | Transform | None = None
    inherited: tuple[tuple[str, Prior], ...] = ()  # the priors that `with_priors` matched, by parameter
    time_unit: str | float | timedelta | None = None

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
            _renamed(term, f"{label}:{','.join(term.on)}")
            if labels.count(label) > 1 and term.on and not term.name
            else term
            for term, label in zip(terms, labels, strict=True)
        )
        object.__setattr__(self, "response", responses if len(responses) > 1 else responses[0])
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "series", read_names(self.series, "series") or None)
        check_model(self._spec)

    @lazy
    def _spec(self) -> ModelSpec:
        return ModelSpec(self)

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
    ) -> Fit:
        """Learn from a long frame, in any row order.

        Parameters
        ----------
        data : DataFrame
            A Dask DataFrame stays on its workers, if the model is a Gaussian panel.
        method : {"auto", "exact", "map", "laplace", "mcmc"}
            "exact" needs every variance known, up to `scale`. "map" fixes the hyperparameters at their posterior mode.
            "laplace" and "mcmc" give the full posterior, by importance sampling and by Markov chains. "gibbs" is
            another name for "mcmc". For a Gaussian family, "auto" is "exact" where it can be, "mcmc" for a lattice or
            over 60 hyperparameters, and otherwise "laplace", with "mcmc" if that fails its check. For another family it
            is exact where that should be quick or the approximation proves poor, and otherwise "laplace". A large
            Gaussian panel forecasts by "map", unless `draws` is given, and is sampled when its draws are asked for.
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

        Examples
        --------
        >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
        >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
        >>> model.fit(data).method
        'exact'
        """
        from dhm.data.files.origin import fit_as_read
        from dhm.inference.settings import Settings
        from dhm.runtime.executors import is_partitioned

        settings = Settings.read(method, seed, progress, executor, draws, warmup, chains)
        if is_partitioned(data):
            from dhm.cluster.fit import fit_distributed

            return fit_distributed(self._spec, data, settings)
        return fit_as_read(self._fit, data, settings)

    def _fit(self, data: pd.DataFrame, settings: Settings) -> Fit:
        from dhm.results.fit import fit_model

        return fit_model(self._spec, data, settings)

    def fit_each(
        self,
        data: pd.DataFrame,
        by: ColumnNames,
        method: str = "auto",
        seed: Seed = None,
        progress: bool | None = None,
        executor: Workers = None,
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
    ) -> dict[Hashable, Fit]:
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

        Examples
        --------
        >>> data = pd.DataFrame({"year": [2023, 2023, 2024, 2024], "store": list("abab"), "y": [9.0, 21.0, 11.0, 19.0]})
        >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
        >>> list(model.fit_each(data, by="store"))
        ['a', 'b']
        """
        from dhm.cluster.each import fit_each
        from dhm.inference.settings import Settings

        return fit_each(
            self._fit, data, by, lambda: Settings.read(method, seed, progress, executor, draws, warmup, chains)
        )

    def simulate(self, rows: pd.DataFrame, seed: Seed = None) -> pd.DataFrame:
        """A copy of `rows` with the response drawn from the model.

        Hyperparameters are drawn from their priors, and are listed in the result's `attrs["parameters"]`. Default
        priors are those for a response about zero with an sd of 1.

        Examples
        --------
        >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
        >>> model.simulate(pd.DataFrame({"year": range(2020, 2025)}), seed=1).shape
        (5, 2)
        """
        from dhm.predict.simulation import simulate

        return simulate(self._spec, rows, seed)

    def with_priors(self, fit: Fit) -> Model:
        """This model, with priors matched to an earlier fit's posterior wherever the two share a parameter's name.

        Learned hyperparameters are matched one by one, and so are shared constant coefficients of the same columns,
        unless there is a common scale. A constant for each cell of a grid keeps its means: they become a regression
        named like it with "_earlier", and the term itself is the change since.
        What is known stays known, and other states start as they would have. Fit it to
        new rows only, or the old ones count twice.

        Examples
        --------
        >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
        >>> model = dhm.Model("y", [dhm.Level()], time="year", family=dhm.families.Gaussian(sd=1))
        >>> later = model.with_priors(model.fit(data, seed=1))
        >>> [name for name, prior in later.inherited]
        ['level.sd']
        """
        from dhm.matching import loadings
        from dhm.reports.summary import earlier_cells, matched_priors
        from dhm.results.fit import Fit

        if not isinstance(fit, Fit):
            raise ModelError(f"with_priors takes the result of Model.fit, not {type(fit).__name__}.")
        if fit._spec.measure != self._spec.measure:
            raise ModelError(
                "with_priors needs a fit with the same family, transform and use of scale=, and the same responses if "
                "there are several, or its sizes mean nothing."
            )
        labels = ("obs.", "scale", *(f"{term.label}." for term in self.terms))
        found = {name: prior for name, prior in matched_priors(fit._posterior.whole).items() if name.startswith(labels)}
        earlier = {term.label: loadings(term) for term in fit.model.terms}
        for term in self.terms:
            if earlier.get(term.label) != loadings(term) or (term.initial and 0 in np.ravel(term.initial.sd)):
                for name in ("initial", "own.field", "growth.field"):
                    found.pop(f"{term.label}.{name}", None)
        terms, found = list(self.terms), dict(self.inherited) | found
        for term in self.terms:
            if earlier.get(term.label) == loadings(term) and (kept := earlier_cells(fit._posterior, term)):
                terms = [*(own for own in terms if own.label != kept[0].label), kept[0]]
                found[f"{term.label}.spread"] = kept[1]
                for name in (f"{term.label}.dependence", f"{kept[0].label}.initial"):
                    found.pop(name, None)
        return replace(self, terms=terms, inherited=tuple(found.items()))

    def __repr__(self) -> str:
        options = {name: getattr(self, name) for name in ("time", "series", "freq", "family", "scale", "transform")}
        options["series"] = self.series and (list(self.series) if len(self.series) > 1 else self.series[0])
        shown = ", ".join(f"{name}={value!r}" for name, value in options.items() if value not in (None, Gaussian()))
        shown += f", inherited=<{len(self.inherited)} priors>" if self.inherited else ""
        response = list(self.response) if isinstance(self.response, tuple) else self.response
        terms = "".join(f"        {term!r},\n" for term in self.terms)
        return f"Model(\n    {response!r},\n    [\n{terms}    ],\n    {shown},\n)"

    def _repr_html_(self) -> str:
        facts = [(name, getattr(self, name)) for name in ("time", "series", "freq", "family", "transform", "scale")]
        terms = [(term.label, ", ".join(term.groups) or "shared", repr(term)) for term in self.terms]
        facts.append(("inherited priors", len(self.inherited)))
        return card(f"Model of {self._spec.named}", facts, pd.DataFrame(terms, columns=["term", "by", "written as"]))
