"""The hyperparameters that belong to no term: a Gaussian's noise, and the factor on every variance."""

import numpy as np

from dhm.data.variation import Variation
from dhm.design.history import History
from dhm.design.prior_scales import DataScales
from dhm.parameters import Covariance, Known, Scalar, Shape, size_parameter
from dhm.priors import HalfNormal, InverseWishart, Normal
from dhm.space.cellwise import free
from dhm.spec import ModelSpec

# A default noise sd is at least this share of the data's. Without a floor, constant data would have no mode.
LEAST_NOISE = 1e-6
# The prior sd of the change in the log of the noise's sd, over one sd of a column that it follows.
EFFECT = 0.5


def noise_parameters(spec: ModelSpec, sizes: DataScales) -> tuple[Known, ...]:
    """obs.sd and any obs.spread. Noise that is correlated between groups is a term, and has none here."""
    family, sd = spec.family, sizes.noise
    if len(spec.all_terms) > len(spec.terms):
        return ()
    if family.sd is None and family.variance is None and spec.scale is None and sizes.scale.size == 1:
        noise: Known = Scalar("obs.sd", HalfNormal(sd), LEAST_NOISE * sd, guess=0.5 * sd * sizes.roughness)
    else:
        given = next(value for value in (family.sd, family.variance, 1.0) if value is not None)
        noise = size_parameter("obs.sd", given, 0.5 * sd * sizes.roughness, squared=family.variance is not None)
    return (noise, size_parameter("obs.spread", family.spread or HalfNormal(1.0), 0.4)) if family.by else (noise,)


def scale_parameter(spec: ModelSpec, sizes: DataScales) -> Known | None:
    """By default, several responses have uniform correlations. With no noise to fix their size, the terms carry it."""
    q = sizes.scale.size
    if q == 1:
        return (
            None if spec.scale is None else Known("scale", spec.scale) if spec.gaussian else Scalar("scale", spec.scale)
        )
    if spec.scale is None and not spec.gaussian:
        return Shape("scale", InverseWishart(q + 1, np.eye(q)), spec.responses, units=sizes.scale)
    if spec.scale is None:
        return Covariance("scale", InverseWishart(q + 1, np.diag(sizes.scale**2)), spec.responses, 1.0)
    return Covariance("scale", spec.scale, spec.responses)


def effect_parameters(history: History) -> tuple[Known, ...]:
    """For each feature that the noise follows: its effect on the log sd, and the value at which that is zero."""
    found: list[Known] = []
    for name in history.design.follows:
        x = history.schema.features(history.records, history.schema.spec.follows)[name]
        own = Variation.of(x[~np.isnan(x)])
        found += [
            free(f"obs.effect[{name}]", Normal(0, EFFECT / (own.sd or 1.0))),
            Known(f"obs.mean[{name}]", float(own.mean)),
        ]
    return tuple(found)
