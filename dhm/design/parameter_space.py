"""A model's hyperparameters as one unconstrained vector, and the system that each value of it gives."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dhm.data.schema import Schema
from dhm.design.blocks import Design
from dhm.design.history import History
from dhm.design.noise import effect_parameters, noise_parameters, scale_parameter
from dhm.design.observation.approximated import ApproximatedValues
from dhm.design.observation.base import ObservationModel
from dhm.design.observation.select import normal_kind
from dhm.design.observation.transformed import TransformedValues
from dhm.design.pooling import LEAST_OFFSET, OFFSETS, GroupScales
from dhm.design.prior_scales import DataScales, data_scales
from dhm.hierarchy.model import read_scale
from dhm.matching import inheriting
from dhm.parameters import Known, Settled
from dhm.priors import Prior
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.sampling.convergence import Convergence, of_chains
from dhm.statespace.select import engine_for
from dhm.statespace.system.engine import Engine
from dhm.statespace.system.equations import Block, Jump, System
from dhm.statespace.system.flow import Flow
from dhm.statespace.system.loglik import Scale
from dhm.statespace.system.observations import ObservationSet
from dhm.terms.dynamics import Dynamics
from dhm.transforms import IDENTITY

# A Gamma of this shape has an sd of a millionth of its mean.
NOISELESS_SHAPE = 1e12


class Break(NamedTuple):
    """A declared jump in some units of one term."""

    term: int
    period: int
    units: Index
    variance: Array


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The coordinates are those of each learned parameter in turn, then one for each group with its own noise."""

    history: History  # the one that it was made for, or last refreshed with
    dynamics: tuple[Dynamics, ...]
    noise: tuple[Known, ...]  # obs.sd, and obs.spread if groups have their own; or the family's constants
    scale: Known | None = None  # the common factor, whether or not it can be integrated out
    likelihood: ApproximatedValues | None = None  # unless the family is Gaussian
    pool: GroupScales | None = None
    breaks: tuple[Break, ...] = ()

    @classmethod
    def of(cls, history: History, sizes: DataScales | None = None) -> "ParameterSpace":
        """With default priors scaled to this history."""
        schema, spec, design = history.schema, history.schema.spec, history.design
        sizes = sizes or data_scales(schema, design, history.seen if history.seen.size else history.records)
        kernels = (t.structure.kernel(schema.units_of(t.structure)) if t.structure else None for t in spec.all_terms)
        inherited = dict(spec.model.inherited)
        dynamics = tuple(
            map(Dynamics, spec.all_terms, design.components, sizes.terms, kernels, itertools.repeat(inherited))
        )
        scale = (scale := scale_parameter(spec, sizes)) and inheriting(scale, inherited.get("scale"))
        likelihood = None if spec.gaussian else ApproximatedValues.of(schema, history.seen, sizes.guesses)
        noise = tuple(
            inheriting(p, inherited.get(p.name))
            for p in (
                likelihood.parameters if likelihood else noise_parameters(spec, sizes) + effect_parameters(history)
            )
        )
        return cls(history, dynamics, noise, scale, likelihood).pooling(history)

    @property
    def design(self) -> Design:
        """Where the terms' states are."""
        return self.history.design

    @lazy
    def observation(self) -> ObservationModel:
        """How its values are observed."""
        inner, transform = self.likelihood or normal_kind(self.design)(self.design), self.history.schema.spec.transform
        return inner if transform == IDENTITY else TransformedValues(inner, transform)

    @lazy
    def integrated(self) -> Scale | None:
        """The prior of the common factor, if it is integrated out."""
        if self.scale is None or self.likelihood is not None or self.design.stacked:
            return None
        return read_scale(self.scale.given, len(self.history.schema.spec.responses))

    @lazy
    def _factor(self) -> list[Known]:
        return [self.scale] if self.scale is not None and self.integrated is None else []

    @lazy
    def tied(self) -> bool:
        """Whether any term's units are correlated, or act on each other."""
        return any(dynamics.term.structure or dynamics.term.coupled for dynamics in self.dynamics)

    @property
    def coupled(self) -> bool:
        """Whether G depends on the data."""
        return self.history.schema.spec.releases

    def located(self, schema: Schema) -> list[Array | None]:
        """For each block, the places of its units if they are correlated."""
        first = (self.dynamics[terms[0]] if terms else None for terms in self.design.terms)
        return [schema.places(d.term.structure, d.kernel) if d and d.kernel else None for d in first]

    def pooling(self, history: History) -> "ParameterSpace":
        """With a coordinate for each group of this history that has its own noise."""
        if (grouping := self.design.noise) is None:
            return replace(self, history=history)
        records, count = history.records, len(history.schema.groups[grouping])
        counts = np.bincount(records.groups[:, grouping], (~np.isnan(records.columns)).sum(axis=1), count)
        return replace(self, history=history, pool=GroupScales(counts, self.noise[0].size > 0))

    @lazy
    def parameters(self) -> dict[str, Known]:
        """Known and learned."""
        own = {name: p for d in self.dynamics for name, p in d.parameters.items()}
        return own | {p.name: p for p in (*self.noise, *self._factor)}

    @lazy
    def places(self) -> dict[str, slice]:
        """Each learned parameter's coordinates."""
        places, end = {}, 0
        for name, parameter in self.parameters.items():
            if parameter.size:
                places[name], end = slice(end, end + parameter.size), end + parameter.size
        return places

    @lazy
    def owners(self) -> list[str]:
        """The parameter behind each coordinate, the pool's apart."""
        return [name for name, at in self.places.items() for _ in range(at.start, at.stop)]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.owners) + (self.pool.counts.size if self.pool else 0)

    @property
    def priors(self) -> dict[str, Prior]:
        """Every prior in use, defaults included."""
        learned = {name: self.parameters[name] for name in self.places}
        found = {
            n.replace(".sd", ".variance") if getattr(p, "squared", 0) else n: p.given
            for n, p in learned.items()
            if p.given is not None
        }
        found |= {} if self.scale is None else {"scale": self.scale.given}
        return found | {f"{d.term.label}.initial": d.initial for d in self.dynamics if d.initial is not None}

    def start(self) -> Array:
        """Where to begin the search for the mode."""
        x = np.zeros(self.size)
        x[: len(self.owners)] = [value for name in self.places for value in self.parameters[name].start()]
        return x

    def own_coordinates(self, x: Array) -> tuple[Array, float]:
        """The parameters' coordinates with the pool's shift taken out, and its spread."""
        if self.pool is None:
            return x, 0.0
        own, spread = x[: len(self.owners)].copy(), self.noise[1].value(x[self.places.get("obs.spread", slice(0))])
        own[self.places.get("obs.sd", slice(0))] -= self.pool.shift(x[own.size :], spread)
        return own, spread

    def values(self, x: Array) -> Settled:
        """Every parameter's value."""
        own, spread = self.own_coordinates(x)
        values = {name: p.value(own[self.places[name]] if p.size else own) for name, p in self.parameters.items()}
        return values if self.pool is None else values | {OFFSETS: self.pool.offsets(x[own.size :], spread)}

    def converted(self, old: "ParameterSpace", x: Array, offsets: Array) -> Array:
        """The coordinates here of a point from a space with another pool, given every group's offset."""
        assert self.pool is not None
        own, spread = old.own_coordinates(x)
        pooled = self.pool.coordinates(offsets, spread)
        own[self.places.get("obs.sd", slice(0))] += self.pool.shift(pooled, spread)
        return np.append(own, pooled)

    def log_prior(self, x: Array) -> float:
        """The prior density of the coordinates."""
        own, spread = self.own_coordinates(x)
        total = sum(self.parameters[name].log_density(own[at]) for name, at in self.places.items())
        return total if self.pool is None else total + self.pool.log_density(x[own.size :], spread)

    def tilts(self, periods: int) -> dict[str, Callable[[Any], float]]:
        """About what integrating out any fields of coefficients would add to the log density, by parameter."""
        found = {f"{d.term.label}.{name}": f for d in self.dynamics for name, f in d.term._tilts(periods).items()}
        return {name: tilt for name, tilt in found.items() if name in self.places}

    def draw(self, rng: np.random.Generator) -> Settled:
        """Values from the prior."""
        values = {name: parameter.draw(rng) for name, parameter in self.parameters.items()}
        if self.pool is not None:
            values[OFFSETS] = values["obs.spread"] * rng.standard_normal(self.pool.counts.size)
        return values

    def report(self, values: Settled, learned: bool | None = None) -> dict[str, float]:
        """The rows of a summary, each group's noise apart: all, or only those that are or are not learned."""
        parts = {name: rows for d in self.dynamics for name, rows in d.report(values).items()}
        parts |= {p.name: p.report(values[p.name]) for p in (*self.noise, *self._factor)}
        kept = (rows for name, rows in parts.items() if learned in (None, name in self.places))
        return {name: value for rows in kept for name, value in rows.items()}

    def reported(self, points: Array) -> tuple[list[str], Array]:
        """The names of the learned quantities, and their values at each point. Each group's noise sd follows them."""
        rows, report = [], {}
        for x in points:
            report = self.report(values := self.values(x), learned=True)
            rows.append(
                [
                    *report.values(),
                    *(values["obs.sd"] * np.exp(np.maximum(values[OFFSETS], LEAST_OFFSET)) if self.pool else ()),
                ]
            )
        return list(report), np.array(rows).reshape(len(points), -1)

    def agrees(self, x: Array, judge: Callable[[Array], Convergence] = of_chains) -> bool:
        """Whether R-hat passes for a summary's rows too, where they are not the coordinates one for one."""
        if len(self.owners) == len(self.places):
            return True
        values = self.reported(x.reshape(-1, x.shape[-1]))[1]
        return judge(values.reshape(*x.shape[:-1], -1)).reached(0)

    @lazy
    def shifts(self) -> dict[int, Array]:
        """For a block, the map from its levels at the covariates' means, where priors are stated, to those at zero."""
        design, found = self.design, dict[int, Array]()
        for i, dynamics in enumerate(self.dynamics):
            for j in np.flatnonzero(dynamics.units.origin).tolist():
                level = design.carrier(self.history.schema.spec, i, dynamics.components[j])
                # A learned correlation needs no shift, and its prior has had one.
                if level and not (level[0] == i and dynamics.term._correlated_start):
                    shift = found.setdefault(b := design.places[i].block, np.eye(design.layout.F[b].shape[1]))
                    shift[design.states_of(*level), design.states_of(i, j)] = -dynamics.units.origin[j]
        return found

    def system(self, values: Settled, history: History | None = None) -> System:
        """The matrices, for the places of a history."""
        history, blocks = history or self.history, []
        factor, q = np.atleast_2d(values["scale"]) if self._factor else None, len(history.schema.spec.responses)
        for terms, places in zip(self.design.terms, self.located(history.schema), strict=True):
            own = [self.dynamics[i].block(values, places, history.peaks) for i in terms]
            own = own if factor is None else [block.for_responses(factor) for block in own]
            blocks.append(Block.joined(own, () if q == self.design.width else (q,)))
            if self.design.layout.timed and not all(self.design.still[i] for i in terms):
                each = zip(terms, own, strict=True)
                steps = (
                    (self.design.places[i].at, partial(self.dynamics[i].term._transitions, *b[:2])) for i, b in each
                )
                blocks[-1] = blocks[-1]._replace(flow=Flow(history.clock, tuple(steps)))
        for b, shift in self.shifts.items():
            blocks[b] = blocks[b]._replace(C0=shift @ blocks[b].C0 @ shift.T)
        for term, period, units, variance in self.breaks:
            b, at = self.design.places[term]
            whole = np.zeros_like(blocks[b].W)
            whole[at, at] = variance if factor is None else np.kron(factor, variance)
            blocks[b] = blocks[b]._replace(jumps=(*blocks[b].jumps, Jump(period - history.first, units, whole)))
        return System(self.design.layout, tuple(blocks), self.observation.variances(values))

    def engine(self, values: Settled, history: History | None = None, only: ObservationSet | None = None) -> Engine:
        """For the system at these values. `only` gives the observations, if just their likelihood will be asked."""
        engine = engine_for(self.system(values, history), only if self.integrated else None)
        return self.observation.assimilating(engine, values)

    def expecting(self, points: Iterable[Array]) -> AbstractContextManager[None]:
        """A context in which these points will be tried in turn. See `Engine.expecting`."""

        def systems() -> Iterator[System]:
            for x in points:
                # A point with no system fails again when its turn comes, and is dealt with there.
                with suppress(np.linalg.LinAlgError, ArithmeticError), np.errstate(all="ignore"):
                    yield self.system(self.values(x))

        return self.design.engine.expecting(systems())

    def doubts(self, x: Array) -> list[str]:
        """What the structures and the family have to say against these values."""
        values = self.values(x)
        found = ((d.term.label, d.kernel.doubt(d.structure(values))) for d in self.dynamics if d.kernel)
        said = [f"In {label}: {doubt}" for label, doubt in found if doubt]
        if self.likelihood is not None and "obs.shape" in self.places and values["obs.shape"] > NOISELESS_SHAPE:
            said.append("The model fits the values exactly, so its intervals have no width. Give the family a shape.")
        return said
