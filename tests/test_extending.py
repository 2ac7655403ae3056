"""A term, a family and a structure written outside the package."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats

import dhm
from dhm.families import LOG, Family, Gamma, Gaussian, Guess, Poisson
from dhm.priors import Normal, Uniform
from dhm.space import Kernel, Structure
from dhm.terms import Component, Scalar, Term
from tests.frames import close, same_tables

ROWS = pd.MultiIndex.from_product([range(40), list("abc")], names=["t", "site"]).to_frame(index=False)


@dataclass(frozen=True, repr=False)
class Cycle(Term):
    """A damped cycle of a learned length."""

    period: Any

    def components(self, expand):
        return [Component("cycle"), Component("quadrature", 0.0)]

    def coefficients(self):
        return [Scalar("period", self.period)]

    def transition(self, coefficients, size):
        return rotation(coefficients[0])


def rotation(period):
    c, s = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return 0.95 * np.array([[c, s], [-s, c]])


@dataclass(frozen=True, kw_only=True, repr=False)
class Waiting(Family):
    """Exponential waiting times."""

    links: ClassVar = {"mean": LOG}

    def log_density(self, y, values):
        return stats.expon.logpdf(y, scale=np.exp(values["mean"]))

    def cdf(self, y, values, above=False):
        return (stats.expon.sf if above else stats.expon.cdf)(y, scale=np.exp(values["mean"]))

    def quantile(self, q, values):
        return stats.expon.ppf(q, scale=np.exp(values["mean"]))

    def guess(self, y, known):
        return {"mean": Guess(np.log(y), np.ones(y.size), 1.0)}


@dataclass(frozen=True, repr=False)
class Exchangeable(Structure):
    """One learned correlation between every two groups."""

    column: str

    @property
    def columns(self):
        return (self.column,)

    def kernel(self, labels):
        return EqualCorrelation()


class EqualCorrelation(Kernel):
    parameters = (Scalar("corr", Uniform(0, 1)),)

    def places(self, labels):
        return np.asarray(*labels.values(), object)

    def covariance(self, values, a, b):
        return np.where(a[:, None] == b, 1.0, values[0])


def model(term, family):
    return dhm.Model("y", [term], time="t", series="site", family=family)


def test_a_custom_term_learns_its_coefficient_and_equals_the_same_matrix():
    sizes, noise = {"by": "site", "sd": 0.5, "spread": 1.0}, Gaussian(sd=0.3)
    data = model(dhm.Dynamic([1, 0], rotation(7), **sizes), noise).simulate(ROWS, seed=1)
    fit = model(Cycle(Uniform(5, 10), **sizes), noise).fit(data, "map")
    period, sd = fit.summary().loc["cycle[site].period", ["mean", "sd"]]
    assert abs(period - 7) < 3 * sd < 1
    same = model(dhm.Dynamic([1, 0], rotation(period), **sizes), noise).fit(data)
    same_tables(fit.forecast(3).to_frame(), same.forecast(3).to_frame())


def test_a_custom_family_equals_the_built_in_one_that_it_is_a_case_of():
    level = dhm.Level(sd=0.2, initial=Normal(0, 1))
    data = model(level, Waiting()).simulate(ROWS, seed=1)
    early, late = data[data.t < 39], data[data.t == 39]
    own, built_in = (model(level, f).fit(early, "map").update(late) for f in (Waiting(), Gamma(shape=1)))
    close(own.loglik, built_in.loglik, 1e-3)
    same_tables(own.forecast(2).to_frame(), built_in.forecast(2).to_frame(), 1e-2)
    exact = model(level, Waiting()).fit(data, seed=1).states("level")
    assert (abs(exact["mean"] - built_in.states("level")["mean"]) < 0.1 * exact.sd).all()


def test_a_custom_structure_equals_the_two_terms_that_it_stands_for():
    noise = Gaussian(sd=0.3)
    custom = model(dhm.Level(by=Exchangeable("site"), sd=1.0, spread=1.0), noise)
    data = custom.simulate(ROWS, seed=1)
    fit = custom.fit(data, "map")
    shared, own = np.sqrt(fit.summary().loc["level[site].corr", "mean"] * np.array([1, -1]) + [0, 1])
    terms = [dhm.Level(sd=shared, initial=Normal(0, shared)), dhm.Level(by="site", sd=own, spread=own)]
    same, rows = (
        dhm.Model("y", terms, time="t", series="site", family=noise).fit(data),
        ROWS[-3:].assign(site=list("abz")),
    )
    close(fit.loglik, same.loglik)
    same_tables(fit.predict(rows).to_frame(), same.predict(rows).to_frame(), 1e-7)


@dataclass(frozen=True, kw_only=True, repr=False)
class Calls(Family):
    """Counts at a rate for each hour worked, with no formula for their moments."""

    links: ClassVar = {"mean": LOG}
    discrete: ClassVar = True
    known: ClassVar = {"hours": "hours"}

    def log_density(self, y, values):
        return stats.poisson.logpmf(y, np.exp(values["mean"]) * values["hours"])

    def cdf(self, y, values, above=False):
        return (stats.poisson.sf if above else stats.poisson.cdf)(y, np.exp(values["mean"]) * values["hours"])

    def quantile(self, q, values):
        return stats.poisson.ppf(q, np.exp(values["mean"]) * values["hours"])

    def guess(self, y, known):
        return Poisson().guess(y, {"exposure": known["hours"]})


def test_the_mean_of_a_custom_family_has_its_multiplier_under_any_name():
    level, rows = dhm.Intercept(initial=Normal(5, 1)), ROWS.assign(hours=0.01)
    data = model(level, Poisson(exposure="hours")).simulate(rows, seed=1)
    own, built_in = (
        model(level, family).fit(data, "map").predict(rows[:2], noise=False).to_frame()
        for family in (Calls(), Poisson(exposure="hours"))
    )
    same_tables(own, built_in, 1e-3)
    close(own["mean"] / data.y.mean(), 1, 0.05)
