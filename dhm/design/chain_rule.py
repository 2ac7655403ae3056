"""From an engine's slopes in the matrices to the gradient in a space's coordinates, by the chain rule.

    matrices  <-  each parameter's value  <-  its coordinates

Variances go through both steps in closed form. A parameter with no such formula, as a Matern's range, gives a *curve*:
a cheap function of its value that has the log-likelihood's slope, and is differenced. No step builds a second system,
but for the mesh engine's.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dhm.design.parameter_space import ParameterSpace
from dhm.design.pooling import LEAST_OFFSET, OFFSETS
from dhm.parameters import Settled, differences
from dhm.runtime.jit import Array
from dhm.statespace.system.equations import Gradient, System
from dhm.statespace.system.observations import ObservationSet
from dhm.statespace.system.unit_covariance import UnitCovariance

Curve = tuple[str, Callable[[Any], float]]


def posterior_gradient(
    space: ParameterSpace,
    obs: ObservationSet,
    x: Array,
    values: Settled,
    system: System,
    slopes: Gradient,
    curves: list[Curve],
) -> Array:
    """Of the log prior, the log-likelihood that has these slopes, and some further curves."""
    own, spread = space.own_coordinates(x)
    by_value, curves, gradient = dict[str, Any](), list(curves), np.zeros(x.size)
    for name, found in _of_terms(space, values, system, slopes):
        if callable(found):
            curves.append((name, found))
        else:
            by_value[name] = found

    def of_noise(name: str, value: float) -> float:
        return float(slopes.V @ space.observation.variances(values | {name: value}, obs))

    curves += [(p.name, partial(of_noise, p.name)) for p in space.noise]
    for name, at in space.places.items():
        slope = by_value[name] if name in by_value else 0 * values[name]
        gradient[at] = space.parameters[name].gradient(own[at], slope)

    def add(name: str, curve: Callable[[Any], float]) -> None:
        if at := space.places.get(name):
            gradient[at] += differences(lambda x: curve(space.parameters[name].value(x)), own[at])

    for name, curve in curves:
        add(name, curve)
    if (pool := space.pool) is not None:
        pooled, by_typical = x[own.size :], gradient[space.places.get("obs.sd", slice(0))].sum()
        if (rows := obs.noise_rows) is None:
            by_log = system.V * slopes.V
        else:
            by_log = np.bincount(rows.classes, rows.own(values) * slopes.V[: rows.classes.size], system.V.size)
        by_offset = 2 * by_log * (values[OFFSETS] > LEAST_OFFSET)
        gradient[own.size :] = pool.gradient(pooled, spread, by_offset, by_typical)

        def of_spread(spread: float) -> float:
            moved = by_offset @ pool.offsets(pooled, spread) - by_typical * pool.shift(pooled, spread)
            return float(moved + pool.log_density(pooled, spread))

        add("obs.spread", of_spread)
    return gradient


def _of_terms(space: ParameterSpace, values: Settled, system: System, slopes: Gradient) -> Iterator[tuple[str, Any]]:
    """Each parameter's slope, or its curve."""
    factor = np.atleast_2d(values["scale"]) if "scale" in space.parameters else None

    def expected(name: str, value: Any) -> float:
        return float(slopes.expected(space.system(values | {name: value})))

    for i, dynamics in enumerate(space.dynamics):
        if slopes.expected is not None:
            yield from ((name, partial(expected, name)) for name in dynamics.parameters if dynamics.kernel)
            continue
        (b, at), by_C0 = space.design.places[i], slopes.C0[space.design.places[i].block]
        by_C0 = by_C0 if b not in space.shifts else space.shifts[b].T @ by_C0 @ space.shifts[b]
        own = [slopes.W[b][at, at], by_C0[at, at]]
        if factor is not None:
            own = [np.einsum("aibj,ab->ij", s.reshape((len(factor), len(s) // len(factor)) * 2), factor) for s in own]
        yield from dynamics.slopes(values, *own).items()
        if (between := system.blocks[b].between) is not None:
            by_matrix = slopes.between[b] + np.zeros_like(between.matrix)
            found = between.kernel.slopes(between.places, by_matrix)
            for j, parameter in enumerate(dynamics.between):
                yield parameter.name, found[j] if found else partial(_of_kernel, between, by_matrix, j)
        if (coupling := system.blocks[b].coupling) is not None and slopes.coupled:
            names = [c.name for c in dynamics.coefficients]
            found = dynamics.term._slopes([values[name] for name in names], coupling.pulled(*slopes.coupled[b]))
            yield from zip(names, found, strict=True)


def _of_kernel(between: UnitCovariance, by_matrix: Array, j: int, value: Any) -> float:
    values = [*between.values[:j], value, *between.values[j + 1 :]]
    return float(np.vdot(by_matrix, between.kernel.covariance(values, between.places, between.places)))
