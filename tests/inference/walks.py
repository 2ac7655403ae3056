"""The oracle for families: a scalar random walk, filtered and smoothed on a fine grid under SciPy's laws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special, stats

import dhm
from dhm import families
from dhm.priors import Normal


@dataclass(frozen=True, eq=False)
class Walk:
    """`law` is SciPy's law of a value, given the state and optionally the family's one constant."""

    family: families.Family
    law: Callable
    start: float = 0.0
    sd: float = 0.3
    periods: int = 25

    def model(self, sd=None, family=None):
        level = dhm.Level(sd=self.sd if sd is None else sd, initial=Normal(self.start, 1.0))
        return dhm.Model("y", [level], time="t", family=family or self.family)

    @cached_property
    def data(self):
        rng = np.random.default_rng(0)
        state = self.start + np.cumsum(self.sd * rng.standard_normal(self.periods))
        return pd.DataFrame({"t": range(self.periods), "y": self.law(state).rvs(random_state=rng).astype(float)})

    @cached_property
    def grid(self):
        return Grid(self, self.data.y.to_numpy())


def log_density(law, y):
    return law.logpmf(y) if isinstance(law.dist, stats.rv_discrete) else law.logpdf(y)


class Grid:
    def __init__(self, walk, y, sd=None, constant=(), points=801):
        sd, self.x = sd or walk.sd, walk.start + np.linspace(-10, 10, points)
        self.law = walk.law(self.x, *constant)
        self.step = np.exp(-0.5 * ((self.x - self.x[:, None]) / sd) ** 2)
        self.step /= self.step[points // 2].sum()
        likelihoods = np.where(np.isnan(y)[:, None], 1.0, np.exp(log_density(self.law, np.nan_to_num(y)[:, None])))
        belief, filtered, self.loglik = special.softmax(-0.5 * (self.x - walk.start) ** 2), [], 0.0
        for likelihood in likelihoods:
            belief = self.step @ belief * likelihood
            self.loglik += np.log(belief.sum())
            filtered.append(belief := belief / belief.sum())
        self.filtered, self._likelihoods = np.array(filtered), likelihoods

    @cached_property
    def smoothed(self):
        later, found = np.ones(self.x.size), self.filtered.copy()
        for t in range(len(found) - 2, -1, -1):
            later = self.step @ (later * self._likelihoods[t + 1])
            found[t] *= (later := later / later.max())
        return found / found.sum(axis=1, keepdims=True)

    def moments(self, beliefs):
        mean = beliefs @ self.x
        return mean, np.sqrt(beliefs @ self.x**2 - mean**2)

    def errors(self, states):
        """The worst of the smoothed means' and of the sds', in posterior sds."""
        mean, sd = self.moments(self.smoothed)
        return np.abs((states["mean"] - mean) / sd).max(), np.abs(states["sd"] / sd - 1).max()

    def ahead(self, h):
        return np.linalg.matrix_power(self.step, h) @ self.filtered[-1]


def negative_binomial(mean, shape):
    return stats.nbinom(shape, shape / (shape + mean))


WALKS = {
    "poisson": Walk(families.Poisson(), lambda x: stats.poisson(np.exp(x)), -0.7),
    "negative binomial": Walk(families.NegativeBinomial(shape=1.5), lambda x, r=1.5: negative_binomial(np.exp(x), r)),
    "bernoulli": Walk(families.Binomial(), lambda x: stats.binom(1, special.expit(x)), -1.0),
    "binomial": Walk(families.Binomial(trials=5), lambda x: stats.binom(5, special.expit(x)), -2.0),
    "gamma": Walk(families.Gamma(shape=0.8), lambda x, a=0.8: stats.gamma(a, scale=np.exp(x) / a)),
    "student": Walk(families.StudentT(df=3, sd=0.7), lambda x, sd=0.7: stats.t(3, x, sd)),
    "heavy gev": Walk(families.GEV(scale=1.0, shape=0.2), lambda x, xi=0.2: stats.genextreme(-xi, x)),
    "short gev": Walk(families.GEV(scale=1.0, shape=-0.2), lambda x, xi=-0.2: stats.genextreme(-xi, x)),
    "heavy gpd": Walk(families.GPD(threshold=2, shape=0.2), lambda x, xi=0.2: stats.genpareto(xi, 2, np.exp(x))),
    "short gpd": Walk(families.GPD(threshold=2, shape=-0.2), lambda x, xi=-0.2: stats.genpareto(xi, 2, np.exp(x))),
}
