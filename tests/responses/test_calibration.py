"""Rank calibration of the samplers on ranges, covariances between groups and covariances between responses."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.families import Gaussian
from dhm.priors import HalfNormal, InverseWishart, LogNormal, Normal
from tests.fields import BOTH, WISHART
from tests.inference.test_calibration import check, pytestmark, sampled, short_runs  # noqa: F401

LEVEL = dhm.Level(sd=0.3, initial=Normal(0, 1))


def sites(count, periods):
    places = pd.DataFrame(np.random.default_rng(0).random((count, 2)), columns=["lon", "lat"]).assign(site=range(count))
    return places.merge(pd.DataFrame({"t": range(periods)}), how="cross")


def model_of(response, terms, **options):
    return dhm.Model(response, terms, time="t", series="site", **options)


def test_a_learned_range():
    field = dhm.AR(coef=0.5, sd=LogNormal(0, 0.4), by=dhm.Matern("lon", "lat", range=LogNormal(-0.5, 0.7)))
    check("range", sampled(model_of("y", [field], family=Gaussian(sd=0.3)), sites(8, 7), 50, "auto"))


def test_an_unstructured_covariance():
    groups = dhm.Unstructured("site", prior=InverseWishart(6, np.diag([1.0, 2, 1]) + 0.3))
    model = model_of("y", [LEVEL], family=Gaussian(sd=LogNormal(0, 0.4), by=groups))
    check("groups", sampled(model, sites(3, 15), 30, "auto"))


@pytest.mark.parametrize("partly", [False, True])
def test_the_responses_covariance(partly):
    """The hyperparameters, then a value that is held out: from the last period, or from beside an observed one."""
    model = model_of(BOTH, [dhm.Level(sd=HalfNormal(0.7), initial=Normal(0, 1))], scale=WISHART)

    def replicates(count):
        for seed in range(count):
            data = model.simulate(sites(3, 9), seed)
            held, truth = data[-1:], data.attrs["parameters"]
            seen = data.assign(y=data.y.mask(data.index % 5 == 0), v=data.v.mask(data.index % 5 == 1))
            fit = model.fit(seen if partly else data[data.t < 8], seed=seed, draws=100, warmup=30, chains=2)
            values = fit.predict(held).sample(len(fit.draws), seed=count + seed)[:, 1]
            yield np.array([*(truth[name] for name in fit.draws), *held.v]), np.column_stack([fit.draws, values])

    check("responses", replicates(40))
