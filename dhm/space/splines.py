"""A low-rank thin-plate basis, for a smooth curve or surface as a regression.

The thin-plate penalty is a prior under which a function at the knots has the covariance E, a radial function of their
distances, once lines and planes are set aside. The basis is those planes and then E's leading eigenvectors, each times
the root of its eigenvalue. So independent coefficients of one variance give wiggly shapes less room than broad ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dhm.errors import DataError, ModelError
from dhm.runtime.jit import Array

_GRAIN = 2.0**-22  # of a column's span: rounding to it makes ties fall the same way in every unit
_OVERHANG = 0.25  # of the data's span: how much further the basis goes on changing beyond them
_CHUNK = 2048


def _read(points: ArrayLike) -> Array:
    try:
        points = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        raise DataError("A spline's columns must hold numbers.") from None
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ModelError(f"A spline takes one, two or three columns, but its points have the shape {points.shape}.")
    if (bad := ~np.isfinite(points).all(axis=1)).any():
        raise DataError(f"A spline's columns have {points[bad.argmax()].tolist()} (row {bad.argmax()}). Fill it in.")
    return points


def _spread_out(points: Array, count: int) -> Array:
    """Up to `count` of the points, each the furthest from those before. None is all but a repeat of another."""
    chosen, gap = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        gap = np.minimum(gap, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if gap.max() < 1e-8:
            break
        chosen.append(int(gap.argmax()))
    return points[chosen]


def _radial(points: Array, knots: Array) -> Array:
    """The penalty's Green's function. In three dimensions the thin plate's has cusps, so a smoother one is used."""
    r = np.linalg.norm(points[:, None] - knots, axis=2)
    if knots.shape[1] == 2:
        return r**2 * np.log(np.maximum(r, 1e-100))
    return r**3


def _too_few(size: int, count: int) -> DataError:
    advice = f"Use size={count - 1} or less." if count > 1 else "Drop the spline."
    return DataError(
        f"A spline of size {size} needs {size + 1} clearly distinct points, but the data have {count}. {advice}"
    )


@dataclass(frozen=True, eq=False, repr=False)
class SplineBasis:
    """A thin-plate regression basis without the constant. Build it with `of`, and call it on points.

    Each column of the points is standardised, so each may have its own unit. Over the distinct points that it was
    built from, the basis functions have mean 0 and their variances sum to 1: coefficients of sd s give a surface of
    sd about s. Beyond those points it levels off.
    """

    origin: Array
    axes: Array  # from the columns to the standardised directions in which the points vary
    box: Array  # the least and the greatest value in each of those
    knots: Array
    weights: Array  # from the coordinates and the radial functions to the basis
    centre: Array

    @classmethod
    def of(cls, points: ArrayLike, size: int) -> "SplineBasis":
        """Fix the basis.

        Parameters
        ----------
        points : array_like, shape (n, d)
            With d from 1 to 3. Their order and repeats do not matter.
        size : int
            The number of basis functions, the d linear ones included.

        Raises
        ------
        DataError
            If there are not more distinct points than `size`.
        """
        points = _read(points)
        if not isinstance(size, int | np.integer) or isinstance(size, bool) or size < points.shape[1]:
            raise ModelError(f"A spline's size is {size!r}. Give a whole number of at least {points.shape[1]}.")
        if not len(points):
            raise _too_few(size, 0)
        low, span = points.min(axis=0), np.ptp(points, axis=0)
        span = np.where(span > 1e-13 * np.abs(low), span, np.inf)  # a column that is constant to rounding plays no part
        unit = np.unique(np.round((points - low) / span / _GRAIN) * _GRAIN, axis=0)
        knots = _spread_out(unit, max(200, 4 * size))
        if len(knots) <= size:
            raise _too_few(size, len(knots))
        sd = np.where(np.isfinite(span), unit.std(axis=0), 1.0)
        # Points along a line, or in a plane, get the spline of that many dimensions.
        _, lengths, directions = np.linalg.svd((knots - knots.mean(axis=0)) / sd, full_matrices=False)
        axes = directions[lengths > 1e-4 * lengths[0]].T / sd[:, None]
        inner, knots = unit @ axes, knots @ axes
        box = np.array([inner.min(axis=0), inner.max(axis=0)])
        raw = cls(low, axes / span[:, None], box, knots, _weights(knots, size), np.zeros(size))
        values = raw._at(inner)
        # The penalty leaves planes free. Here each gets the variance of the broadest curved shape.
        scale, rank = values.std(axis=0), knots.shape[1]
        factors = np.ones(size)
        factors[:rank] = (scale[rank:].max() if size > rank else 1.0) / scale[:rank]
        factors /= np.linalg.norm(factors * scale)
        return replace(raw, weights=raw.weights * factors, centre=values.mean(axis=0) * factors)

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.centre.size

    def __call__(self, points: ArrayLike) -> Array:
        """The basis (n, size) at points (n, d)."""
        points = _read(points)
        if points.shape[1] != self.origin.size:
            raise ModelError(f"The spline was built on {self.origin.size} columns, but is given {points.shape[1]}.")
        inner = (points - self.origin) @ self.axes
        held, room = np.clip(inner, *self.box), _OVERHANG * (self.box[1] - self.box[0])
        # A thin plate would go on rising for ever. tanh bounds it, and keeps two derivatives at the join.
        return self._at(held + room * np.tanh((inner - held) / room))

    def _at(self, inner: Array) -> Array:
        parts = np.split(inner, range(_CHUNK, len(inner), _CHUNK))
        return np.vstack([np.hstack([part, _radial(part, self.knots)]) @ self.weights for part in parts]) - self.centre

    def __repr__(self) -> str:
        return f"<SplineBasis of {self.size} functions of {self.origin.size} columns>"


def _weights(knots: Array, size: int) -> Array:
    count, rank = knots.shape
    planes, E = np.column_stack([np.ones(count), knots]), _radial(knots, knots)
    curved = np.linalg.qr(planes, mode="complete")[0][:, rank + 1 :]
    values, vectors = np.linalg.eigh(curved.T @ E @ curved)
    values, vectors = values[::-1][: size - rank], vectors[:, ::-1][:, : size - rank]
    if (lost := values <= 1e-13 * np.abs(E).max()).any():
        raise _too_few(size, rank + 1 + int(lost.argmax()))
    radial = curved @ vectors / np.sqrt(values)
    tilt = np.linalg.lstsq(planes, E @ radial, rcond=None)[0][1:]
    return np.block([[np.eye(rank), -tilt], [np.zeros((count, rank)), radial]])
