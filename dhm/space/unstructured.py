"""Groups with a covariance of any shape between them."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from dhm.errors import DataError, ModelError
from dhm.parameters import Shape
from dhm.priors import InverseWishart
from dhm.runtime.jit import Array, Index
from dhm.space.base import Kernel, Labels, Structure

MOST_GROUPS = 30


@dataclass(frozen=True, repr=False)
class Unstructured(Structure):
    """A `by=` with a learned covariance between every pair of groups. It suits up to about a dozen.

    The matrix is scaled so that its diagonal averages 1. The term's own `sd` or `spread` is then the typical group's.
    All groups must be in the first fit.

    Parameters
    ----------
    column : str
    prior : priors.InverseWishart, optional
        Over the groups in sorted order. Its overall size has no effect. By default, every correlation is uniform.

    Examples
    --------
    >>> dhm.Level(by=dhm.Unstructured("product")).label  # products whose changes are correlated
    'level[product]'
    """

    column: str
    _: KW_ONLY
    prior: InverseWishart | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise ModelError(f"Unstructured's column is {self.column!r}. Give the name of one column.")
        if self.prior is not None and not isinstance(self.prior, InverseWishart):
            raise ModelError(f"Unstructured's prior is {self.prior!r}. Give priors.InverseWishart(df, scale).")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def kernel(self, labels: Labels) -> Kernel:
        return _Unstructured(self, labels)


class _Unstructured(Kernel):
    def __init__(self, structure: Unstructured, labels: Labels) -> None:
        self.structure, self.groups = structure, labels[structure.column]
        count = len(self.groups)
        if count > MOST_GROUPS:
            raise ModelError(
                f"{structure!r} has {count:,} groups, so {count * (count + 1) // 2:,} covariances to learn. "
                f"The limit is {MOST_GROUPS} groups. Use Matern, MRF or a plain by=."
            )
        prior = structure.prior or InverseWishart(count + 1, np.eye(count))
        if len(prior.scale) != count:
            raise ModelError(f"The prior of {structure!r} has size {len(prior.scale)}, but there are {count} groups.")
        self.parameters = [Shape("groups", prior, tuple(map(str, self.groups)))]

    def places(self, labels: Labels) -> Index:
        column = self.structure.column
        places = self.groups.get_indexer(labels[column])
        if (places < 0).any():
            raise DataError(
                f"column {column!r} has {labels[column][places.argmin()]!r}, a group that the fit has not seen. "
                "Unstructured knows nothing of its covariances. Refit with it."
            )
        return np.asarray(places)

    def covariance(self, values: list[Array], a: Index, b: Index) -> Array:
        return np.asarray(values[0][np.ix_(a, b)])

    def slopes(self, places: Index, by_covariance: Array) -> list[Array]:
        slope = np.zeros((len(self.groups),) * 2)
        slope[np.ix_(places, places)] = by_covariance
        return [slope]

    def variance(self, values: list[Array], places: Index) -> Array:
        return np.asarray(values[0].diagonal()[places])
