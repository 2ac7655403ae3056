"""The oracle for posteriors: the dense joint normal on a grid of two unknown sds, with SciPy's priors."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import dhm
from dhm.families import Gaussian
from dhm.priors import HalfNormal, InverseGamma, Normal
from tests.frames import Oracle

# How many Monte Carlo standard errors an estimate may be out by.
ERRORS = 4.5
# The samplers promise this many effective draws. Updates let them decay to 0.4 of that before a refresh.
FRESH, DECAYED = 400, 160


@dataclass(frozen=True)
class Problem:
    """A level for each store, or for the only one, seen through noise."""

    stores: str = "a"
    periods: int = 30
    drift: float = 0.6
    scaled: bool = False

    @property
    def names(self):
        return ["level.sd" if len(self.stores) == 1 else "level[store].sd", "obs.sd"]

    def model(self, drift=None, noise=None):
        drift, noise = (HalfNormal(1.0) if sd is None else sd for sd in (drift, noise))
        start = Normal(0.5, 2.0)
        terms = [dhm.Level(sd=drift, initial=start)]
        if len(self.stores) > 1:
            terms = [dhm.Level(sd=0.3, initial=start), dhm.Level(by="store", sd=drift, spread=0.8)]
        scale = InverseGamma(6, 5) if self.scaled else None
        return dhm.Model("y", terms, time="t", series="store", family=Gaussian(sd=noise), scale=scale)

    def rows(self, times):
        return pd.MultiIndex.from_product([times, list(self.stores)], names=["t", "store"]).to_frame(index=False)

    @property
    def data(self):
        return self.model(self.drift, 0.5).simulate(self.rows(range(self.periods)), seed=1)

    @property
    def ahead(self):
        return self.rows([self.periods + 2])


class Quadrature:
    """Everything is a mixture over the grid, whose coordinates are the two log sds."""

    def __init__(self, problem, priors=None, points=(70, 70)):
        data, ahead = problem.data, problem.ahead
        mean, base = Oracle(problem.model(0.0, 0.0), data)._joint(ahead, data)
        drift = Oracle(problem.model(1.0, 0.0), data)._joint(ahead, data)[1] - base
        k, n, error = len(ahead), len(data), data.y.to_numpy() - mean[len(ahead) :]
        # Even steps in the root of an sd reach zero, and are fine where the mass is.
        roots = [(np.arange(count) + 0.5) * 2 / count for count in points]
        self.sds = np.stack(np.meshgrid(*roots, indexing="ij"), -1).reshape(-1, 2) ** 2
        priors = priors or [stats.halfnorm().logpdf] * 2
        log_mass = sum(
            prior(sd) + np.log(4 * sd**0.5 / c) for prior, sd, c in zip(priors, self.sds.T, points, strict=True)
        )
        sums, found = np.vstack([np.eye(k)[0], np.ones(k)]), []
        for sd in roots[0] ** 2:
            K = base + sd**2 * drift
            values, vectors = np.linalg.eigh(K[k:, k:])
            noise = roots[1][:, None] ** 4
            precision, e, cross = 1 / (values + noise), error @ vectors, sums @ K[:k, k:] @ vectors
            variance = np.diag(sums @ K[:k, :k] @ sums.T) + noise * sums.sum(axis=1) - precision @ cross.T**2
            centre = sums @ mean[:k] + precision * e @ cross.T
            found.append(np.column_stack([-np.log(precision).sum(axis=1), precision @ e**2, centre, variance]))
        found = np.vstack(found)
        (logdet, squares), self.centres, self.variances = found[:, :2].T, found[:, 2:4], found[:, 4:]
        if problem.scaled:
            shape, rate = 6 + n / 2, 5 + squares / 2
            log_mass += special.gammaln(shape) - special.gammaln(6) + 6 * np.log(5) - shape * np.log(rate)
            self.scale = rate / (shape - 1), rate**2 / (shape - 1) / (shape - 2)
            self.variances = self.variances * self.scale[0][:, None]
        else:
            log_mass -= squares / 2
        log_mass -= (logdet + n * np.log(2 * np.pi)) / 2
        self.problem, self.log_evidence = problem, special.logsumexp(log_mass)
        self.weights = np.exp(log_mass - self.log_evidence)

    def check_mean(self, found, values, ess):
        """`found` estimates the posterior mean of `values`."""
        mean = self.weights @ values
        assert abs(found - mean) < ERRORS * np.sqrt(self.weights @ (values - mean) ** 2 / ess), (found, mean)

    def check_moments(self, mean, sd, centres, variances, ess):
        self.check_mean(mean, centres, ess)
        true = self.weights @ centres
        self.check_mean(sd**2 + (mean - true) ** 2, variances + (centres - true) ** 2, ess)

    def check(self, fit, ess=FRESH):
        summary, draws = fit.summary(), fit.draws
        for name, values in zip(self.problem.names, self.sds.T, strict=True):
            self.check_moments(*summary.loc[name, ["mean", "sd"]], values, 0.0, ess)
            self.check_moments(draws[name].mean(), draws[name].std(), values, 0.0, ess)
        if self.problem.scaled:
            first, second = self.scale
            self.check_moments(*summary.loc["scale", ["mean", "sd"]], first, second - first**2, ess)
            error = np.sqrt((self.weights @ second - (self.weights @ first) ** 2) / ess)
            assert abs(draws["scale"].mean() - self.weights @ first) < ERRORS * error
        assert abs(fit.log_evidence - self.log_evidence) < ERRORS / ess**0.5
        forecast = fit.predict(self.problem.ahead)
        # A forecast mixes over no more than a few hundred of the draws.
        for j, table in enumerate((forecast.to_frame(), forecast.aggregate().to_frame())):
            found = table["mean"].iloc[0], table["sd"].iloc[0]
            self.check_moments(*found, self.centres[:, j], self.variances[:, j], 1 / (1 / ess + 1 / 250))


@cache
def quadrature(problem):
    return Quadrature(problem)
