"""The members that are banks: of the series themselves, or of the panel's hierarchy, on one scale or another.

Values come in units of each series' size. The scales are defined for any real number, so that a first negative value
needs no new start.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dhm.ensemble.auto.banks.bank import Bank
from dhm.ensemble.auto.banks.schedule import Due
from dhm.ensemble.auto.calibration import Calibration
from dhm.ensemble.auto.indices import Indices, index_kinds, index_rows
from dhm.ensemble.auto.pooling import Voters
from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index

if TYPE_CHECKING:
    from dhm.ensemble.auto.plan import Plan

# The logarithm turns linear under this share of a series' size, so that it takes zeros.
KNEE = 0.1
TAIL = 0.91
# With fewer values than this, the widths are mostly the priors', and are held to this share of the forecast.
YOUNG, YOUNG_WIDTH = 5, 0.5


class Scaling(NamedTuple):
    """An increasing map, its inverse, and what an effect of 1 comes to at a place on it."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    effect: Callable[[Array], Array | float]


LOG = Scaling(
    lambda y: np.arcsinh(y / KNEE), lambda z: KNEE * np.sinh(np.minimum(np.maximum(z, -40), 40)), lambda z: 1.0
)
ROOT = Scaling(lambda y: np.copysign(np.sqrt(np.abs(y)), y), lambda z: z * np.abs(z), lambda z: np.abs(z) / 2)
LINEAR = Scaling(np.positive, np.positive, lambda z: 1.0)
SCALINGS = {"log": LOG, "root": ROOT, "linear": LINEAR}


class Stretch(NamedTuple):
    """Some periods that cross no origin, as the members get them."""

    Y: Array  # (series, periods), without the effects
    effects: Array | None
    groups: Index
    passed: int  # how many periods came before
    due: Due
    basis: Array | None  # see `Indices.split`
    totals: Array | None


class Own(Learner):
    """Each series by itself. Only the weights of its settings, and its calibration, borrow from the others."""

    def __init__(self, scale: str, counts: tuple[int, ...], plan: "Plan", voters: Voters) -> None:
        self.scale, self.bank = scale, Bank(counts[0], plan.gains, plan.schedule, voters=voters)
        self.calibration = Calibration(counts[0], plan.schedule, plan.phases, voters)

    def expect(self, change: Array) -> None:
        """See `Bank.expect`. The variances are on the scale of the effects, near a value of 1."""
        self.bank.expect(change * SCALINGS[self.scale].effect(np.ones(1)) ** 2)

    def absorb(self, new: Stretch) -> None:
        """Take in some periods."""
        Z = (scaling := SCALINGS[self.scale]).forward(new.Y)
        self.calibration.absorb(
            Z, new.passed, new.due, None if new.effects is None else new.effects * scaling.effect(Z)
        )
        self._filter(Z, new)

    def _filter(self, Z: Array, new: Stretch) -> None:
        self.bank.absorb(Z, new.due)

    def _moments(self, leads: int, groups: Index, slot: int | None) -> tuple[Array, Array]:
        return self.bank.forecast(leads, slot)

    def parts(self, leads: int, groups: Index, blocks: Index) -> tuple[Array, Array]:
        """The means, and `Bank.parts`."""
        found = self._parts(leads, groups, np.vstack([blocks, ~blocks.any(axis=0)]))
        return found.sum(axis=0) + self._first(groups)[:, None], found[:-1]

    def _parts(self, leads: int, groups: Index, blocks: Index) -> Array:
        return self.bank.parts(leads, blocks)

    def _first(self, groups: Index) -> Array:
        return self.bank.first

    def forecast(
        self, leads: int, groups: Index, passed: int, levels: Array, slot: int | None, doubt: Array | None = None
    ) -> Callable[[tuple[Index | slice, ...]], Array]:
        """A function from some (series, lead) to their quantiles. `doubt` is the sd of the effects to be added."""
        (mean, sd), scaling = self._moments(leads, groups, slot), SCALINGS[self.scale]
        doubt = None if doubt is None else doubt * scaling.effect(mean)
        width = self.calibration.widths(np.where(self.bank.counts[:, None] > 1, mean, np.nan), sd, passed, slot, doubt)
        if scaling is not LINEAR and (young := self.bank.counts < YOUNG).any():
            width[young] = np.minimum(width, YOUNG_WIDTH * scaling.effect(np.maximum(mean, 0.2)))[young]
        shape = self.calibration.shape(levels)
        tamed = scaling is LOG and levels[-1] > TAIL
        excess = np.maximum(shape - self.calibration.shape(np.array([TAIL])), 0.0) if tamed else None

        def quantiles(at: tuple[Index | slice, ...]) -> Array:
            z = np.moveaxis(mean[at] + np.multiply.outer(shape, width[at]), 0, -1)  # long rows are quicker
            if excess is not None:
                # The exponential of a heavy tail would swamp the mean, so there it goes on as a square does.
                beyond = width[at][..., None] * excess
                z += 2 * np.log1p(beyond / 2) - beyond
            return scaling.inverse(z)

        return quantiles


class Pooled(Own):
    """A bank of the indices, and one of the departures from them. A short series gets its groups' trend and season."""

    def __init__(self, scale: str, counts: tuple[int, ...], plan: "Plan", voters: Voters) -> None:
        super().__init__(scale, counts, plan, voters)
        kinds = index_kinds(counts[1:])
        self.indices = Indices(counts[0], kinds.size, voters, plan.turns)
        self.shared = Bank(kinds.size, plan.gains, plan.schedule, kinds)

    def expect(self, change: Array) -> None:
        super().expect(change)
        change = change[self.bank.voters.at]
        typical = np.median(change[change > 0]) if (change > 0).any() else 0.0
        self.shared.expect(np.full(self.indices.count, typical * SCALINGS[self.scale].effect(np.ones(1)) ** 2 / 4))

    def _filter(self, Z: Array, new: Stretch) -> None:
        basis = None if new.basis is None else SCALINGS[self.scale].forward(new.basis)
        for bank, values in zip(
            (self.shared, self.bank), self.indices.split(Z, new.groups, basis, new.totals), strict=True
        ):
            bank.absorb(values, new.due)

    def _moments(self, leads: int, groups: Index, slot: int | None) -> tuple[Array, Array]:
        (mean, sd), (means, sds) = self.bank.forecast(leads, slot), self.shared.forecast(leads, slot)
        rows = index_rows(groups).T
        return sum((means[row] for row in rows), mean), np.sqrt(sum((sds[row] ** 2 for row in rows), sd**2))

    def _parts(self, leads: int, groups: Index, blocks: Index) -> Array:
        return np.asarray(
            self.bank.parts(leads, blocks) + self.shared.parts(leads, blocks)[:, index_rows(groups)].sum(axis=2)
        )

    def _first(self, groups: Index) -> Array:
        return np.asarray(self.bank.first + self.shared.first[index_rows(groups)].sum(axis=1))
