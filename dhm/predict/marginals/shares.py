"""Forecasts of each count of a multinomial, with the other counts of its row unknown.

Given the predictors, count j is Binomial(total, s[j]). The logit of that share is normal for the first response, and
nearly so for the others. It is taken as the normal with the same variance and the same expected share, both from a
fixed set of points of the row's joint normal. So the means add up to the total. Joint draws make no such approximation.
"""

import numpy as np
from scipy import special

from dhm.families import Binomial, Multinomial
from dhm.inference.propagation import covariance_mixes, covariance_roots
from dhm.predict.imputation import totals_of
from dhm.predict.marginals.compound import Compound
from dhm.predict.marginals.quadrature import hermite
from dhm.predict.predictive import Predictive
from dhm.predict.states import mixed
from dhm.runtime.jit import Array
from dhm.runtime.machine import serial_blas

NUMBERS_AT_ONCE = 1_000_000


def _points(k: int, count: int) -> Array:
    """(k, points), whose first three moments are exactly a standard normal's."""
    from scipy.stats import qmc  # slow to import

    z = special.ndtri(qmc.Sobol(k, seed=0).random(count // 2)).T
    z = np.hstack([z, -z])
    return np.asarray(np.linalg.solve(np.linalg.cholesky(z @ z.T / count), z))


def _matched(mean: Array, root: Array, z: Array) -> Array:
    """The mean and sd (2, rows, responses) of each share's logit, from those of all predictors but the last."""
    logs = Multinomial.log_shares(np.pad(mean[:, :, None] + root @ z, [(0, 0), (0, 1), (0, 0)]))
    logits = logs - np.log(np.maximum(-np.expm1(logs), 1e-300))
    centre, sd, (nodes, weights) = logits.mean(axis=2), logits.std(axis=2), hermite(16)
    wanted = special.logit(np.clip(np.exp(logs).mean(axis=2), 1e-300, 1 - 1e-16))
    for _ in range(4):
        p = np.clip(special.expit(centre[..., None] + sd[..., None] * nodes), 1e-300, 1 - 1e-15)
        share = p @ weights
        centre += np.clip((wanted - special.logit(share)) * share * (1 - share) / ((p * (1 - p)) @ weights), -3, 3)
    return np.array([centre, sd])


@serial_blas()
def counts(predictive: Predictive) -> Compound:
    """Of each response of each row."""
    n, q = predictive.records.columns.shape
    predictor = predictive.across_responses(np.pad(covariance_mixes(q - 1), [(0, 0), (0, 1)]))
    mixture = mixed(predictive.posterior, predictor.count, predictive.kind, predictor.moments)[0]
    shape, particles = (-1, q * (q - 1) // 2), mixture.weights.size
    mean = mixture.location.reshape(shape)[:, : q - 1]
    root = covariance_roots(mixture.scale.reshape(shape) ** 2, q - 1)
    z = _points(q - 1, 2 ** max(int(np.clip(np.log2(2e6 / max(len(mean), 1)), 6, 11)), q.bit_length() + 3))
    step = max(NUMBERS_AT_ONCE // (q * z.shape[1]), 1)
    pieces = [_matched(mean[i : i + step], root[i : i + step], z) for i in range(0, max(len(mean), 1), step)]
    centre, sd = np.concatenate(pieces, axis=1).reshape(2, particles, n * q, 1)
    known = {"trials": totals_of(predictive.history, predictive.schema, predictive.records).repeat(q)}
    return Compound(Binomial(), ["mean"], centre, sd[..., None], {}, known, mixture.weights, predictive.settings.seed)
