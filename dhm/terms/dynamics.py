"""A term with its defaults settled: its hyperparameters, and its matrices for any values of them.

    x[t] = G x[t - 1] + N(0, W),     x[0] ~ N(m0, C0),     with G, W and C0 (p, p)

Each unit of a term with `by` starts from m0 = 0 and C0 = diag(spread^2), or from its stationary law. That is also the
prior of a series that is first seen later: `unseen`, in `statespace/system/equations.py`, brings it up to date.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from dhm.errors import ModelError
from dhm.matching import inheriting
from dhm.parameters import Covariance, Known, Settled, matrix_rows, size_parameter
from dhm.priors import HalfNormal, InverseWishart, Normal
from dhm.runtime.jit import Array
from dhm.space.base import Kernel
from dhm.statespace.system.equations import Block
from dhm.statespace.system.unit_covariance import UnitCovariance, kron
from dhm.terms.base import Component, Peaks, Term

# A default initial sd is this many times the size that would explain all the data.
WIDE = 10.0
# A default inverse Wishart has sds of about this share of the data's change from period to period, or of their spread.
FULL_SHARE = 0.2


class PriorScales(NamedTuple):
    """For each component, the values that the data make plausible."""

    centre: Array  # its default initial mean; (components, responses) if there are several
    start: Array  # the size that would explain all the data
    change: Array  # likewise for an innovation
    roughness: float  # the data's change from period to period, as a share of their spread
    origin: Array  # the value of its covariate at which the groups' levels and slopes are independent
    effect: Array  # how far it may plausibly move a series; infinite in a fit saved in format 1


class Dynamics:
    """One term's share of a system."""

    def __init__(
        self,
        term: Term,
        components: list[Component],
        units: PriorScales,
        kernel: Kernel | None,
        inherited: dict[str, Any],
    ) -> None:
        self.term, self.components, self.units, p = term, components, units, len(components)
        self.kernel, fed = kernel, list(dict.fromkeys(part.feeds for part in components))
        # A term on several of the family's parameters has its own G for each.
        self._tags = {name: f"[{name}]" if len(fed) > 1 else "" for name in fed}
        self._sets = [
            [replace(c, name=f"{term.label}.{c.name}{tag}") for c in term.parameters(units.change[0])]
            for tag in self._tags.values()
        ]
        self.coefficients = [c for own in self._sets for c in own]
        self.parameters: dict[str, Known] = {c.name: c for c in self.coefficients}
        self._matrix: str | None = None
        self._start: str | None = None
        self.sds: list[str | None] = [None] * p
        self.spreads: list[str | None] = []
        self.initial: Normal | None = None
        if term.has_matrix:
            self._matrix = self._add_matrix("variance", units.roughness * units.change)
        elif not term.constant and term.discount is None:
            given, squared = (term.sd, False) if term.variance is None else (term.variance, True)
            self.sds = self._add_sizes("sd", given, units.change, 0.2 * units.roughness, squared)
        if term._correlated_start:
            self._start = self._add_matrix("spread", units.start)
        elif term.by and not term.stationary:
            self.spreads = self._add_sizes("spread", term.spread, units.start, 0.4, False)
        elif not term.stationary:
            default = (v if v.size > 1 else v[0] for v in (units.centre.T.ravel(), WIDE * units.start))
            earlier = inherited.get(f"{term.label}.initial")
            fits = earlier is not None and np.size(earlier.mean) == units.centre.size
            self.initial = earlier if fits else term.initial or Normal(*default)
        self.between = [replace(c, name=f"{term.label}.{c.name}") for c in kernel.parameters] if kernel else []
        self.parameters |= {c.name: c for c in self.between}
        self.parameters = {name: inheriting(p, inherited.get(name)) for name, p in self.parameters.items()}
        start = self.initial or Normal(0, 0)
        self._m0, self._C0 = self._means(start.mean), np.diag(self._each(start.sd, "initial") ** 2)
        self._inflate = None if term.discount is None else np.full((p, p), 1 / term.discount - 1)
        fixed = not any(c.size for c in self.coefficients)
        self._G = self.transition({c.name: c.given for c in self.coefficients}) if fixed else None

    def transition(self, values: Settled) -> Array:
        """G."""
        size = len(self.components) // len(self._sets)
        each = [self.term.transition([values[c.name] for c in own], size) for own in self._sets]
        return each[0] if len(each) == 1 else _block_diagonal(each)

    def _means(self, given: ArrayLike) -> Array:
        """With several responses there is a column for each, and all of them may be given, end to end."""
        shape = self.units.centre.shape
        if len(shape) > 1 and np.size(given) == self.units.centre.size:
            return np.reshape(given, shape[::-1]).T
        return np.full(shape[::-1], self._each(given, "initial")).T

    def _each(self, value: ArrayLike, what: str) -> Array:
        if isinstance(value, tuple):
            self._require_length(len(value), what)
        return np.full(len(self.components), value, float)

    def _require_length(self, length: int, what: str) -> None:
        if length != len(self.components):
            names = ", ".join(c.name for c in self.components)
            raise ModelError(f"The {what} of {self.term.label} has size {length}, but its components are: {names}.")

    def _add_matrix(self, what: str, units: Array) -> str:
        given, name = getattr(self.term, what), f"{self.term.label}.{what}"
        if given == "full":
            root = np.diag(FULL_SHARE * units)
            for j, part in enumerate(self.components):
                if part.level and what == "spread":
                    root[j] -= (
                        self.units.origin * FULL_SHARE * units * [own.feeds == part.feeds for own in self.components]
                    )
            given = InverseWishart(len(self.components) + 1, root @ root.T)
        if isinstance(given, InverseWishart):
            self._require_length(len(given.scale), what)
            self.parameters[name] = Covariance(name, given, tuple(c.name for c in self.components))
        else:
            self._require_length(len(given), what)
            self.parameters[name] = Known(name, np.array(given, float))
        return name

    def _add_sizes(self, what: str, given: Any, units: Array, share: float, squared: bool) -> list[str | None]:
        """Make the parameters behind an sd or a spread. Returns the name of each component's."""
        if isinstance(given, tuple):
            self._require_length(len(given), what)
        names: list[str | None] = []
        for i, part in enumerate(self.components):
            own, is_variance = given, squared
            if isinstance(given, tuple):
                own, key = given[i], f"{part.prefix}{what}" if part.prefix else f"{what}[{part.name}]"
            elif part.prefix and what == "sd":
                own, key, is_variance = getattr(self.term, f"{part.prefix}sd"), f"{part.prefix}sd", False
            else:
                key = what if given is not None else f"{part.prefix}{what}{part.suffix}"
            name = f"{self.term.label}.{key}"
            name += self._tags[part.feeds] if part.prefix or not isinstance(given, tuple) else ""
            names.append(name if part.noisy else None)
            if part.noisy and name not in self.parameters:
                own, is_variance = (HalfNormal(units[i]), False) if own is None else (own, is_variance)
                self.parameters[name] = size_parameter(name, own, share * units[i], squared=is_variance)
        return names

    def structure(self, values: Settled) -> list[Any]:
        """The values of its kernel's parameters."""
        return [values[c.name] for c in self.between]

    def block(self, values: Settled, places: Any = None, peaks: Peaks | None = None) -> Block:
        """The term's matrices."""
        G = self._G if self._G is not None else self.transition(values)
        W = values[self._matrix] if self._matrix else _diagonal(self.sds, values)
        C0 = values[self._start] if self._start else _diagonal(self.spreads, values) if self.spreads else self._C0
        if self.term.stationary and not self.term.forgets:
            C0 = _stationary(G, W)
        between = None if self.kernel is None else UnitCovariance(self.kernel, self.structure(values), places)
        return Block(G, W, self._m0, C0, self._inflate, (), between, self.coupling(values, peaks))

    def slopes(self, values: Settled, by_W: Array, by_C0: Array) -> Settled:
        """A function's slopes in the sds and the spreads, from those in the term's W and C0."""
        found: Settled = {}
        if self.term.stationary and not self.term.forgets:
            by_W = by_W + _stationary((self._G if self._G is not None else self.transition(values)).T, by_C0)
        for matrix, names, slope in ((self._matrix, self.sds, by_W), (self._start, self.spreads, by_C0)):
            if matrix:
                found[matrix] = slope
            for i, name in enumerate(names):
                if name is not None:
                    found[name] = found.get(name, 0.0) + 2 * values[name] * slope[i, i]
        return found

    def coupling(self, values: Settled, peaks: Peaks | None = None) -> Any:
        """Its G between units, if it has one."""
        return self.term.coupling([values[c.name] for c in self.coefficients], peaks) if self.term.coupled else None

    def report(self, values: Settled) -> dict[str, dict[str, float]]:
        """Each parameter's rows of a summary."""
        shown = dict(values)
        for names in ([c.name for c in own] for own in self._sets):
            shown.update(zip(names, self.term.report([values[name] for name in names]), strict=True))
        rows = {name: parameter.report(shown[name]) for name, parameter in self.parameters.items()}
        if self._matrix and not self.parameters[self._matrix].size:
            rows[self._matrix] = matrix_rows(self._matrix, [c.name for c in self.components], values[self._matrix])
        return rows


def _stationary(G: Array, W: Array) -> Array:
    """C = G C G' + W."""
    p = len(G)
    if p > 12:
        C = linalg.solve_discrete_lyapunov(G, W)
    else:
        C = W / (1 - G * G) if p == 1 else np.linalg.solve(np.eye(p * p) - kron(G, G), W.ravel()).reshape(p, p)
    return np.asarray((C + C.T) / 2)


def _block_diagonal(each: list[Array]) -> Array:
    """Of matrices of one size, without the overhead of SciPy's."""
    return (np.eye(len(each))[:, None, :, None] * np.array(each)[:, :, None]).reshape(len(each) * len(each[0]), -1)


def _diagonal(names: list[str | None], values: Settled) -> Array:
    matrix = np.zeros((len(names), len(names)))
    for i, name in enumerate(names):
        if name is not None:
            matrix[i, i] = values[name] ** 2
    return matrix
