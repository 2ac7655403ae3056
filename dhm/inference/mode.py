"""The posterior mode of the hyperparameters, and the curvature there."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dhm.errors import ModelError
from dhm.inference.settings import spread_out
from dhm.inference.target import Point, Target
from dhm.runtime.jit import Array
from dhm.runtime.lazy import lazy
from dhm.runtime.progress import Progress
from dhm.statespace.system.loglik import LoglikTerms

MOST_ITERATIONS, MEMORY = 300, 25
# No coordinate moves further than this in one step. They are mostly logs of sds.
LONGEST_STEP = 1.5
# The arithmetic of a likelihood that takes a millisecond or two.
CHEAP = 4e7
NO_NOISE = (
    "The data have no density under this model: some rows are fixed exactly by the others, or by states that they "
    "share. Give the family an sd above zero, or add a term with its own innovation in each series."
)


@dataclass(frozen=True, eq=False)
class Mode:
    """Where the search ended. `trouble` says why, if that was not at a mode."""

    target: Target
    point: Point
    trouble: str | None
    gained: float = 0.0  # how far the log density rose in the search
    memory: tuple[Array, list[tuple[Array, Array]]] | None = None  # what it learned of the curvature

    @classmethod
    def restored(cls, x: Array, covariance: Array | None, cost: float) -> "Mode":
        """From a saved fit, which keeps what the target gave and not the target."""
        mode = cls(cast(Target, None), Point(x, math.nan, LoglikTerms()), None)
        mode.__dict__.update(covariance=covariance, cost=cost)
        return mode

    @lazy
    def cost(self) -> float:
        """The arithmetic of one likelihood."""
        return self.target.obs.cost

    @lazy
    def covariance(self) -> Array:
        """The inverse curvature in the parameters' own coordinates, made positive definite."""
        x, own, step = self.point.x, len(self.target.space.owners), 1e-3

        def column(j: int) -> Array:
            moved = self.target.with_gradient(x + step * (np.arange(x.size) == j)).gradient
            here = self.point.gradient
            return np.eye(own)[j] if moved is None or here is None else (here - moved)[:own] / step

        curvature = np.array(list(spread_out(column, range(own), self.target.obs.cost))).reshape(own, own)
        values, vectors = np.linalg.eigh(curvature + curvature.T)
        return vectors / np.maximum(np.abs(values) / 2, 0.02) @ vectors.T


def find_mode(
    target: Target,
    start: Array,
    show: bool | None,
    steps: int | None = None,
    before: Mode | None = None,
    radius: float = math.inf,
    tolerance: float | None = None,
) -> Mode:
    """L-BFGS with a diagonal scaling that it learns as it goes.

    Curvatures here run from 1 to the number of rows, which the usual scalar scaling takes many steps to discover.
    A search of a similar target may be taken up from `before`. It stops once a coordinate has moved by `radius`.
    """
    point = target.with_gradient(start)
    if point.gradient is None:
        raise ModelError(NO_NOISE)
    # The last digits of a mode are worth having only when they are cheap. 1e-3 is a twentieth of a posterior sd.
    tolerance = tolerance or (1e-9 if target.obs.cost < CHEAP else 1e-3)
    diagonal = np.maximum(2 * np.abs(point.gradient), 1.0)
    pairs: list[tuple[Array, Array]] = []
    if before is not None and before.memory is not None:
        diagonal, pairs = before.memory
    first = point.log_density
    with Progress("Finding the mode", None, show) as progress:
        for _ in range(steps or MOST_ITERATIONS):
            assert point.gradient is not None
            direction = _direction(point.gradient, diagonal, pairs)
            gain = float(direction @ point.gradient)
            if gain < tolerance and np.abs(point.gradient / np.sqrt(diagonal)).max() < 10 * math.sqrt(tolerance):
                break
            better = _search(target, point, direction, gain)
            if better is None or better.gradient is None:
                if gain < 1e-2 or not pairs:
                    break
                pairs = []
                continue
            s, y = better.x - point.x, point.gradient - better.gradient
            if s @ y > 1e-10 * math.sqrt((s * s) @ diagonal * (y * y) @ (1 / diagonal)):
                pairs = [*pairs[1 - MEMORY :], (s, y)]
                diagonal = _rescaled(diagonal, s, y)
            point = better
            progress.advance()
            if np.abs(point.x - start).max() > radius:
                break
    mode = Mode(target, point, None, point.log_density - first, (diagonal, pairs))
    if gain < max(1e-2, tolerance):
        return mode
    assert point.gradient is not None
    names = [*target.space.owners, "a group's obs.sd"]
    name = names[min(int(np.argmax(np.abs(direction * point.gradient))), len(names) - 1)]
    return replace(
        mode, trouble=f"The search for the mode did not converge in {name}. Give it a firmer prior, or a number."
    )


def _direction(gradient: Array, diagonal: Array, pairs: list[tuple[Array, Array]]) -> Array:
    direction, weights = gradient.copy(), []
    for s, y in reversed(pairs):
        weights.append(s @ direction / (s @ y))
        direction -= weights[-1] * y
    direction /= diagonal
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - y @ direction / (s @ y)) * s
    return direction


def _rescaled(diagonal: Array, s: Array, y: Array) -> Array:
    """The diagonal of the BFGS update of a diagonal curvature (Gilbert and Lemarechal)."""
    diagonal = diagonal * ((y * y) @ (1 / diagonal)) / (s @ y)
    return np.maximum(diagonal + y * y / (s @ y) - (diagonal * s) ** 2 / ((s * s) @ diagonal), 0.3)


def _search(target: Target, point: Point, direction: Array, gain: float) -> Point | None:
    """Back off along a direction until the density has risen by a fair share of the gain predicted."""
    own = len(target.space.owners)
    length = min(1.0, LONGEST_STEP / max(np.abs(direction[:own]).max(initial=0.0), 1e-300))
    for _ in range(12):
        trial = target.with_gradient(point.x + length * direction)
        rise = trial.log_density - point.log_density
        if rise > 1e-4 * length * gain:
            return trial
        if gain < 1e-6:
            break
        length *= min(max(length * gain / (2 * (length * gain - rise)), 0.1), 0.5)
    return None
