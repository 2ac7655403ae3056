"""The three examples of Paez and Gamerman, each written as arrays and as terms."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.families import Gaussian
from dhm.priors import InverseGamma, Normal
from tests.frames import close

pytestmark = pytest.mark.parametrize("scale", [None, InverseGamma(3, 2)])


def agree(table, moments, at=slice(None)):
    close(table["mean"], np.concatenate([mean[at] for mean in moments.mean]))
    close(table.sd**2, np.concatenate([cov.diagonal()[at] for cov in moments.cov]))


def agree_on_states(fit, term, run, at=slice(None)):
    close(fit.loglik, run.loglik)
    for kind, moments in (("prior", run.prior), ("filtered", run.posterior), ("smoothed", run.smooth)):
        agree(fit.states(term, kind), moments(2), at)


def test_schools(scale):
    rng, J, T, school = np.random.default_rng(1), 3, 5, np.array([0, 0, 1, 1, 1, 2, 2, 2, 2])
    n, own = school.size, ["experience", "classes", "tutor"]
    pupil, schools = np.c_[rng.normal(size=n), rng.integers(0, 2, n)], rng.normal(size=(T, J, 3))
    y = rng.normal(5, 2, (T, n))
    # The first level has (intercept, age, gender) for each school, and the second has the six coefficients.
    X1, X2 = np.zeros((n, J, 3)), np.zeros((T, J, 3, 6))
    X1[np.arange(n), school] = np.c_[np.ones(n), pupil]
    X2[:, :, :, :3], X2[:, :, 0, 3:] = np.eye(3), schools
    run = dhm.DHM(
        designs=[X1.reshape(n, -1), X2.reshape(T, -1, 6)],
        variances=[np.eye(n), np.diag(np.tile([0.25, 0, 0], J))],
        G=np.eye(6),
        W=np.diag([0.09, 0, 0, 0, 0, 0]),
        m0=np.array([5.0, 0, 0, 0, 0, 0]),
        C0=4 * np.eye(6),
        scale=scale,
    ).filter(y)
    data = pd.DataFrame({"year": np.arange(T).repeat(n), "school": np.tile(school, T), "score": y.ravel()})
    data[["age", "gender", *own]] = np.c_[np.tile(pupil, (T, 1)), schools[:, school].reshape(-1, 3)]
    terms = [
        dhm.Level(sd=0.3, initial=Normal(5, 2)),
        dhm.Regression("age", "gender", *own, initial=Normal(0, 2)),
        dhm.Noise(by="school", sd=0.5),
    ]
    fit = dhm.Model("score", terms, time="year", family=Gaussian(sd=1), scale=scale).fit(data)
    agree_on_states(fit, "level", run, slice(1))
    agree_on_states(fit, "regression", run, slice(1, 6))
    agree(fit.one_step(), run.prior(0))
    intercepts = data.drop_duplicates(["year", "school"]).assign(age=0, gender=0)
    agree(fit.predict(intercepts, noise=False).to_frame(), run.smooth(1), slice(None, None, 3))


@pytest.mark.parametrize(
    ("term", "G", "W", "m0"),
    [
        (dhm.Level(sd=0.4, initial=Normal(70, 3)), [[1.0]], [0.16], [70.0]),
        (
            dhm.Dynamic([1, 0], [[0.98, 0.98], [0, 0.7]], sd=[0.4, 0.1], initial=Normal([70, 1], 3)),
            [[0.98, 0.98], [0, 0.7]],
            [0.16, 0.01],
            [70.0, 1.0],
        ),
    ],
    ids=["patients", "children"],
)
def test_a_new_sample_of_people_each_week(term, G, W, m0, scale):
    sizes, p = [3, 1, 5, 2, 4], len(m0)
    y = [np.random.default_rng(n).normal(70, 2, n) for n in sizes]
    run = dhm.DHM(
        designs=[[np.eye(n) for n in sizes], [np.eye(1, p).repeat(n, axis=0) for n in sizes]],
        variances=[1.0, 2.25],
        G=G,
        W=np.diag(W),
        m0=m0,
        C0=9 * np.eye(p),
        scale=scale,
    ).filter(y)
    data = pd.DataFrame({"week": np.arange(5).repeat(sizes), "person": range(15), "weight": np.concatenate(y)})
    terms = [term, dhm.Noise(by="person", sd=1.5)]
    fit = dhm.Model("weight", terms, time="week", family=Gaussian(sd=1), scale=scale).fit(data)
    agree_on_states(fit, term.label, run)
    agree(fit.one_step(), run.prior(0))
    agree(fit.predict(data, noise=False).to_frame(), run.smooth(1))
    # Each person is seen once, so only the sum of the two variances matters.
    pooled = dhm.Model("weight", [term], time="week", family=Gaussian(variance=3.25), scale=scale).fit(data)
    agree_on_states(pooled, term.label, run)
