"""A model resolved, checked and typed once. Everything after `Model` reads this, and not what the user wrote."""

from __future__ import annotations

from datetime import timedelta
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from dhm.arguments import read_names
from dhm.boundary.incoming import Wanted
from dhm.columns import Column, Derived, Excess, Lag, Size
from dhm.columns.loadings import Loadings
from dhm.families import Gaussian
from dhm.runtime.lazy import lazy
from dhm.space.base import Structure
from dhm.space.grid import Cells
from dhm.terms import Noise, Regression, Term
from dhm.terms.factor import Factor, FactorPaths
from dhm.transforms import read_transform

if TYPE_CHECKING:
    from dhm.model import Model
    from dhm.models.ensembles import EnsembleModel

Frequency: TypeAlias = str | int | timedelta | pd.offsets.BaseOffset

Names = tuple[str, ...]

SHARE = "block_share"  # a column that says how much of its period a row stands for


class ModelSpec:
    """The columns that a model reads, the groups that they make, and the parameters that its terms feed."""

    def __init__(self, model: Model, blanks: dict[str, float] | None = None, marks: Names = ()) -> None:
        self.model, self.time, self.family, self.scale = model, model.time, model.family, model.scale
        self.responses, self.series = read_names(model.response, "response"), read_names(model.series, "series")
        self.irregular = isinstance(model.freq, str) and model.freq == "irregular"
        self.transform = read_transform(model.transform)
        self.terms = tuple(term.resolved(self.series) if isinstance(term, Factor) else term for term in model.terms)
        self.terms = tuple(term._in_continuous_time() for term in self.terms) if self.irregular else self.terms
        self.factors = {i: term.loadings for i, term in enumerate(self.terms) if isinstance(term, FactorPaths)}
        self.named = ", ".join(map(repr, self.responses))
        noise = self.family if isinstance(self.family, Gaussian) else None
        self.gaussian, self.releases = noise is not None, any(term._releases for term in self.terms)
        # The columns whose groups each have their own level of noise.
        self.pooled: Names = noise.by if noise and isinstance(noise.by, tuple) else ()
        self.drift = noise.discount if noise else None  # the discount of the noise's variance
        self.follows = noise.follows if noise else ()
        # Whether rows of one group may differ in their noise.
        self.row_noise = bool(self.follows or self.factors or (noise and noise.known))
        # The user's terms, and then the noise itself if it is correlated between groups.
        self.all_terms = self.terms
        if noise and isinstance(noise.by, Structure):
            fixed = noise.sd is None and noise.variance is None and (self.scale is not None or len(self.responses) > 1)
            self.all_terms += (Noise(by=noise.by, sd=1.0 if fixed else noise.sd, variance=noise.variance, name="obs"),)
        self.fed = tuple(name for name in self.family.links if any(name in self.feeds(term) for term in self.terms))
        loaded = (column.by for column in self.factors.values())
        by = [names for names in (*(term.groups for term in self.all_terms), self.pooled, *loaded) if names]
        # The series columns, then all others that label groups.
        self.keys = tuple(dict.fromkeys(name for names in (self.series, *by) for name in names))
        spatial = (term.groups for term in self.all_terms if isinstance(term.by, Structure) and term.by.numeric)
        self.coordinates = tuple(dict.fromkeys(name for names in spatial for name in names))
        found = {frozenset(self.series or self.keys): self.series or self.keys}
        for names in by:
            found.setdefault(frozenset(names), names)
        grids = dict.fromkeys(filter(None, (getattr(term.by, "lattice", None) for term in self.all_terms)))
        # The distinct sets of columns that define groups. The first defines the series.
        self.groupings: tuple[Names, ...] = (*found.values(), *map(Cells.of, grids))
        columns = (*(column for term in self.terms for column in (*term.inputs, term.times)), *self.follows)
        self.inputs = tuple(dict.fromkeys(column for column in columns if column is not None))
        self.lags = tuple(column for column in self.inputs if isinstance(column, Lag))
        self.leads = tuple(lag for lag in self.lags if lag.periods < 0)  # they are among the lags
        derived = [column for column in self.inputs if isinstance(column, Derived)]
        own = [column for column in (*self.inputs, *self.family.known.values(), *marks) if isinstance(column, str)]
        sources = (name for column in derived for name in column.sources if name not in self.responses)
        # Every column of the frame that is read as a value: by a term, by a derived column or by the family.
        self.covariates = tuple(dict.fromkeys([*own, *sources]))
        # Those that a row may lack when it is asked for. They then count as zero.
        given = noise.known.values() if noise else ()
        self.optional = tuple(name for name in given if isinstance(name, str) and name not in self.inputs)
        self.needs_size = any(column.needs_size for column in derived)
        self.baselines = dict(
            pair for term in self.terms if isinstance(term, Regression) for pair in term.baseline or ()
        )
        direct = {*own, *(name for column in derived if column not in self.lags for name in column.sources)}
        # Those of which only earlier values are used, so that a forecast's last rows need none.
        self.only_lagged = tuple(name for name in self.covariates if name not in direct)
        # What a blank stands for in the columns that may have one; and the flags of past rows, which no forecast needs.
        known, self.marks = self.family.known, marks
        bounds = {name: fill for key, fill in self.family.blanks.items() if isinstance(name := known[key], str)}
        self.blanks = {name: fill for name, fill in bounds.items() if name not in self.inputs} | (blanks or {})

    @staticmethod
    def of(model: Model | EnsembleModel) -> ModelSpec:
        """The one that the model made when it was checked."""
        return model._spec

    @property
    def measure(self) -> tuple[object, ...]:
        """What its sds are relative to."""
        return self.transform, type(self.family), self.responses if len(self.responses) > 1 else self.scale is None

    @property
    def columns(self) -> Wanted:
        """All that a fit reads of a frame."""
        return Wanted((self.time, *self.responses, *self.keys, *self.covariates), (SHARE,))

    @lazy
    def has_intercept(self) -> bool:
        """Whether some term can carry the response's mean."""
        return any(part.level for term in self.terms if not term.times for part in term.components(lambda _: [""]))

    @lazy
    def effects(self) -> list[Column]:
        """The columns that have an effect of their own. A series' size and its own past belong to its level."""
        lasting = [term for term in self.terms if not term.forgets]
        times = (term.times for term in lasting if self.has_intercept and not (term.inputs or term.cycle))
        columns = dict.fromkeys([*(column for term in lasting for column in term.inputs), *filter(None, times)])
        past = [lag for lag in self.lags if lag.column in self.responses]
        return [column for column in columns if not isinstance(column, Size | Excess | Loadings) and column not in past]

    def feeds(self, term: Term) -> Names:
        """The family's parameters that a term feeds. Either usual name will do for the first."""
        first = next(iter(self.family.links))
        usual = ("mean", "location") if first in ("mean", "location") else ()
        return tuple(first if name in usual else name for name in term.on or (first,))

    def grouping_of(self, by: Names | Structure | None) -> int | None:
        """The place among `groupings` of a term's `by`, or None if all rows share the term."""
        if isinstance(by, Structure) and by.lattice:
            return [getattr(names, "grid", None) for names in self.groupings].index(by.lattice)
        columns = by.columns if isinstance(by, Structure) else by
        return [set(names) for names in self.groupings].index(set(columns)) if columns else None
