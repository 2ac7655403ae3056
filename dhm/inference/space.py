"""A model's hyperparameters as one unconstrained vector, and the system that each value of it gives."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dhm.data.design import Design
from dhm.data.history import History
from dhm.data.units import plausible_units
from dhm.inference.pooling import Pool
from dhm.parameters import Known, Scalar, size_parameter
from dhm.priors import HalfNormal, Prior
from dhm.statespace.jit import Array, Index
from dhm.statespace.lazy import lazy
from dhm.statespace.system import Block, Jump, System
from dhm.terms.dynamics import Dynamics

# A default noise sd is at least this share of the data's. Without a floor, constant data would have no mode.
LEAST_NOISE = 1e-6
OFFSETS = "obs.offsets"


class Break(NamedTuple):
    """A declared jump in some copies of one term."""

    term: int
    period: int
    copies: Index
    variance: Array


@dataclass(frozen=True, eq=False)
class Space:
    """The coordinates are those of each learned parameter in turn, then one for each group with its own noise."""

    design: Design
    dynamics: tuple[Dynamics, ...]
    noise: tuple[Known, ...]  # obs.sd, and obs.spread if groups have their own
    pool: Pool | None = None
    breaks: tuple[Break, ...] = ()
    first: int = 0  # the period from which the engines count

    @classmethod
    def of(cls, history: History) -> "Space":
        """With default priors scaled to this history."""
        model, design = history.schema.model, history.design
        units, sd, roughness = plausible_units(
            history.schema, design, history.seen if history.seen.y.size else history.records
        )
        dynamics = tuple(map(Dynamics, model.terms, design.components, units))
        family, guess = model.family, 0.5 * sd * roughness
        if family.sd is None and family.variance is None and model.scale is None:
            noise: Known = Scalar("obs.sd", HalfNormal(sd), LEAST_NOISE * sd, guess=guess)
        else:
            given = next(value for value in (family.sd, family.variance, 1.0) if value is not None)
            noise = size_parameter("obs.sd", given, guess, squared=family.variance is not None)
        spread = [size_parameter("obs.spread", family.spread or HalfNormal(1.0), 0.4)] if family.by else []
        return cls(design, dynamics, (noise, *spread)).pooling(history)

    def pooling(self, history: History) -> "Space":
        """With a coordinate for each group of this history that has its own noise."""
        if (grouping := self.design.noise) is None:
            return self
        records, count = history.records, len(history.schema.groups[grouping])
        counts = np.bincount(records.groups[:, grouping], ~np.isnan(records.y), count)
        return replace(self, pool=Pool(counts, self.noise[0].size > 0))

    @lazy
    def parameters(self) -> dict[str, Known]:
        """Known and learned."""
        return {name: p for d in self.dynamics for name, p in d.parameters.items()} | {p.name: p for p in self.noise}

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
        found = {n.replace(".sd", ".variance") if getattr(p, "squared", 0) else n: p.given for n, p in learned.items()}
        return found | {f"{d.term.label}.initial": d.initial for d in self.dynamics if d.initial is not None}

    def start(self) -> Array:
        """Where to begin the search for the mode."""
        x = np.zeros(self.size)
        x[: len(self.owners)] = [value for name in self.places for value in self.parameters[name].start()]
        return x

    def _own_coordinates(self, x: Array) -> tuple[Array, float]:
        """The parameters' coordinates with the pool's shift taken out, and its spread."""
        if self.pool is None:
            return x, 0.0
        own, spread = x[: len(self.owners)].copy(), self.noise[1].value(x[self.places.get("obs.spread", slice(0))])
        own[self.places.get("obs.sd", slice(0))] -= self.pool.shift(x[own.size :], spread)
        return own, spread

    def values(self, x: Array) -> dict[str, Any]:
        """Every parameter's value."""
        own, spread = self._own_coordinates(x)
        values = {name: p.value(own[self.places[name]] if p.size else own) for name, p in self.parameters.items()}
        return values if self.pool is None else values | {OFFSETS: self.pool.offsets(x[own.size :], spread)}

    def converted(self, old: "Space", x: Array, offsets: Array) -> Array:
        """The coordinates here of a point from a space with another pool, given every group's offset."""
        assert self.pool is not None
        own, spread = old._own_coordinates(x)
        pooled = self.pool.coordinates(offsets, spread)
        own[self.places.get("obs.sd", slice(0))] += self.pool.shift(pooled, spread)
        return np.append(own, pooled)

    def log_prior(self, x: Array) -> float:
        """The prior density of the coordinates."""
        own, spread = self._own_coordinates(x)
        total = sum(self.parameters[name].log_density(own[at]) for name, at in self.places.items())
        return total if self.pool is None else total + self.pool.log_density(x[own.size :], spread)

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """Values from the prior."""
        values = {name: parameter.draw(rng) for name, parameter in self.parameters.items()}
        if self.pool is not None:
            values[OFFSETS] = values["obs.spread"] * rng.standard_normal(self.pool.counts.size)
        return values

    def report(self, values: dict[str, Any], learned: bool | None = None) -> dict[str, float]:
        """The rows of a summary, each group's noise apart: all, or only those that are or are not learned."""
        parts = {name: rows for d in self.dynamics for name, rows in d.report(values).items()}
        parts |= {p.name: p.report(values[p.name]) for p in self.noise}
        kept = (rows for name, rows in parts.items() if learned in (None, name in self.places))
        return {name: value for rows in kept for name, value in rows.items()}

    def reported(self, points: Array) -> tuple[list[str], Array]:
        """The names of the learned quantities, and their values at each point. Each group's noise sd follows them."""
        rows, report = [], {}
        for x in points:
            report = self.report(values := self.values(x), learned=True)
            rows.append([*report.values(), *(values["obs.sd"] * np.exp(values[OFFSETS]) if self.pool else ())])
        return list(report), np.array(rows).reshape(len(points), -1)

    def system(self, values: dict[str, Any]) -> System:
        """The matrices."""
        blocks = [_stacked([self.dynamics[i].block(values) for i in terms]) for terms in self.design.terms]
        for term, period, copies, variance in self.breaks:
            b, at = self.design.places[term]
            whole = np.zeros_like(blocks[b].W)
            whole[at, at] = variance
            blocks[b] = blocks[b]._replace(jumps=(*blocks[b].jumps, Jump(period - self.first, copies, whole)))
        V = (
            np.array([values["obs.sd"] ** 2])
            if self.pool is None
            else values["obs.sd"] ** 2 * np.exp(2 * values[OFFSETS])
        )
        return System(self.design.layout, tuple(blocks), V)


def _stacked(blocks: list[Block]) -> Block:
    """Independent terms as one block."""
    if len(blocks) == 1:
        return blocks[0]
    p, at = sum(block.m0.size for block in blocks), slice(0, 0)
    (G, W, C0, inflate), m0 = np.zeros((4, p, p)), np.zeros(p)
    for block in blocks:
        at = slice(at.stop, at.stop + block.m0.size)
        G[at, at], W[at, at], C0[at, at], m0[at] = block.G, block.W, block.C0, block.m0
        if block.inflate is not None:
            inflate[at, at] = block.inflate
    return Block(G, W, m0, C0, inflate if any(block.inflate is not None for block in blocks) else None)
