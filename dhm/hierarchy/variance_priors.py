"""Conjugate priors on the variances of a hierarchy: one block, repeated to fill its level, or separate blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dhm.errors import ModelError
from dhm.hierarchy.matrices import Matrices, kronecker
from dhm.hierarchy.segment import DENSE_ROWS, Equations
from dhm.runtime.jit import Array, Numbers
from dhm.runtime.lazy import lazy
from dhm.statespace.system.loglik import LoglikTerms, Scale

Variance = Numbers | list[Numbers]  # one block, or separate ones


def conjugate_form(prior: object, name: str) -> tuple[float, Numbers] | None:
    """A prior on a variance as (degrees of freedom, sum of squares), or None if `prior` is not a prior at all."""
    if not hasattr(prior, "as_squares"):
        return None
    form: tuple[float, Numbers] | None = prior.as_squares()
    if form is None:
        raise ModelError(f"{name} is {prior!r}, which is not conjugate. Use InverseGamma or InverseWishart.")
    return form


@dataclass(frozen=True)
class VariancePrior:
    """The prior of one variance. A value of it is a number or a matrix or, if `separate`, a list of those."""

    name: str
    blocks: tuple[Scale, ...]
    separate: bool

    @classmethod
    def read(cls, given: Any, name: str) -> "VariancePrior | None":
        """From a prior or a list of them. Anything else is a known variance."""
        separate = isinstance(given, list | tuple)
        forms = [conjugate_form(item, name) for item in (given if separate else [given])]
        blocks = tuple(Scale(*form) for form in forms if form is not None)
        if blocks and len(blocks) < len(forms):
            raise ModelError(f"{name} mixes priors with known values. Give every block a prior, or none.")
        return cls(name, blocks, separate) if blocks else None

    @lazy
    def sizes(self) -> list[int]:
        """The number of rows in each block."""
        return [len(np.atleast_2d(block.squares)) for block in self.blocks]

    @lazy
    def width(self) -> int:
        """The number of rows in all of them."""
        return sum(self.sizes)

    def parts(self, value: Any) -> list[Numbers]:
        """A value's blocks."""
        return value if self.separate else [value]

    def value(self, parts: list[Numbers]) -> Variance:
        """The inverse of `parts`."""
        return parts if self.separate else parts[0]

    def times(self, value: Variance, factor: float) -> Variance:
        """A multiple of a value."""
        return self.value([factor * part for part in self.parts(value)])

    def typical(self) -> Variance:
        """A value in the bulk of the prior."""
        return self.value([block.estimate for block in self.blocks])

    def joined(self, value: Any) -> Array:
        """A value as one array: a number, a diagonal if it is a list of numbers, or else a matrix."""
        if not self.separate or not any(np.ndim(part) for part in value):
            return np.asarray(value)
        matrix = np.zeros((self.width, self.width))
        for part, at in zip(value, self._places, strict=True):
            matrix[at, at] = part
        return matrix

    def require_size(self, size: int, unit: str = "rows") -> None:
        """Refuse a level that these blocks cannot fill."""
        if self.separate and size != self.width:
            raise ModelError(
                f"{self.name} is a list of priors whose blocks cover {self.width} {unit}, but there are {size}. "
                "In a list, an InverseGamma covers one and an InverseWishart as many as its size."
            )
        if size % self.width:
            raise ModelError(
                f"{self.name} is an InverseWishart of size {self.width}, which does not divide the {size} {unit} "
                f"it must cover. Give it size {size}, or the size of one repeated block."
            )

    def filling(self, value: Variance, size: int) -> Any:
        """The variance of a level of this size, in a form that `Matrices` holds."""
        self.require_size(size)
        block, n_units = self.joined(value), size // self.width
        if block.ndim < 2 or n_units == 1:
            return block
        return kronecker(sparse.eye_array(n_units) if size > DENSE_ROWS else np.eye(n_units), block)

    def shares(self, loglik_terms: LoglikTerms) -> list[LoglikTerms]:
        """What each block learns from a whole matrix's terms: its own squares, summed over its copies."""
        n_units = len(loglik_terms.squares) // self.width
        folded = np.einsum("iaib->ab", loglik_terms.squares.reshape(n_units, self.width, n_units, self.width))
        own = (folded[at, at].reshape(np.shape(b.squares)) for b, at in zip(self.blocks, self._places, strict=True))
        return [LoglikTerms(n_units * loglik_terms.n, n_units * loglik_terms.logdet, squares) for squares in own]

    def log_ratio(self, value: Variance, factor: float) -> float:
        """The change in the log prior when a value is multiplied by `factor`, with the Jacobian of doing so."""
        total = 0.0
        for (df, squares), part, size in zip(self.blocks, self.parts(value), self.sizes, strict=True):
            spread = np.trace(np.linalg.solve(part, squares)) if np.ndim(part) else squares / part
            total -= (df * size * np.log(factor) + spread * (1 / factor - 1)) / 2
        return total

    @lazy
    def _places(self) -> list[slice]:
        return [slice(end - size, end) for size, end in zip(self.sizes, np.cumsum(self.sizes), strict=True)]


def with_values(equations: Equations, priors: dict[str, VariancePrior], values: dict[str, Any]) -> Equations:
    """The equations with these values in place of the variances that have priors."""

    def filled(old: Matrices, design: Matrices) -> Matrices:
        if old.name not in priors:
            return old
        prior, value = priors[old.name], values[old.name]
        if not prior.separate and prior.width == 1:
            return Matrices(old.name, [np.reshape(value, ())], False)
        sizes = design.heights()
        made = {size: prior.filling(value, size) for size in set(sizes)}
        return Matrices(old.name, [made[size] for size in sizes], len(sizes) > 1)

    variances = tuple(map(filled, equations.variances, equations.designs))
    return equations._replace(variances=variances, W=filled(equations.W, equations.G))
