"""Priors matched to a posterior, one parameter at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dhm.parameters import Covariance, Known, Scalar, Shape
from dhm.priors import InverseGamma, InverseWishart, LogNormal, Normal, Prior
from dhm.runtime.jit import Array
from dhm.terms.base import Term


def matched(parameter: Known, values: ArrayLike, weights: Array) -> Prior:
    """A prior with about the mean and spread of weighted draws."""

    def moments(draws: Array) -> tuple[Any, Any]:
        mean = np.tensordot(weights, draws, 1)
        return mean, np.sqrt(np.tensordot(weights, (draws - mean) ** 2, 1)) + 1e-9 * np.abs(mean) + 1e-300

    values = np.array(values)
    if isinstance(parameter, Scalar) and (parameter.highest == np.inf and parameter.lowest >= 0):
        return LogNormal(*moments(np.log(values)))
    if type(parameter) is Known:
        # One response's common scale is integrated out, so its prior must stay conjugate.
        mean, sd = moments(1 / values)
        return InverseGamma((mean / sd) ** 2, mean / sd**2)
    if not isinstance(parameter, Covariance):
        return Normal(*moments(values))
    # The inverse of an inverse Wishart has mean df / scale, and each diagonal entry is a multiple of a chi-square.
    mean, sd = moments(np.linalg.inv(values))
    df = min(max(float(np.mean(2 * (mean.diagonal() / sd.diagonal()) ** 2)), len(mean) + 1.0), 1e8)
    return InverseWishart(df, df * np.linalg.inv(mean))


def loadings(term: Term) -> tuple[object, ...]:
    """What a term's coefficients multiply. Two terms with one name may differ in it."""
    return term.components(lambda column: [repr(column)]), term.times, term.by, term.on, getattr(term, "baseline", None)


def inheriting(parameter: Known, prior: Prior | None) -> Known:
    """A learned parameter under an inherited prior, if there is one that fits it."""
    if prior is None or not (parameter.size or isinstance(parameter.given, Prior)):
        return parameter
    size = len(prior.scale) if isinstance(prior, InverseWishart) else np.size(getattr(prior, "mean", 0.0))
    if size != (len(parameter.labels) if isinstance(parameter, Covariance) else max(parameter.size, 1)):
        return parameter
    # A matched prior is on the sd, whichever of it and the variance either model's own prior was on.
    changes: dict[str, Any] = {"given": prior, "guess": None, "squared": False}
    if isinstance(parameter, Shape) and isinstance(prior, InverseWishart):
        # The terms' inherited sds are ratios to the old fit's sizes, so those replace the units of the new data.
        units = np.sqrt(np.diagonal(prior.scale) / prior.df)
        changes |= {"given": InverseWishart(prior.df, prior.scale / np.outer(units, units)), "units": units}
    return replace(parameter, **{name: value for name, value in changes.items() if hasattr(parameter, name)})
