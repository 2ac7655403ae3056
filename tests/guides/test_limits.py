"""The ways round a refusal that docs/limits.md offers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.families import Gamma, Gaussian
from dhm.priors import Normal
from tests.frames import Oracle, close

ROWS = pd.MultiIndex.from_product([range(12), list("abc")], names=["t", "store"]).to_frame(index=False)
RNG = np.random.default_rng(0)
DATA = ROWS.assign(y=RNG.gamma(20, 0.1, len(ROWS)), se=RNG.uniform(0.2, 1, len(ROWS)), kind=RNG.choice(list("pq"), 36))
MEAN = dhm.Intercept(initial=Normal(0, 3))


def model(*terms, **options):
    return dhm.Model("y", [MEAN, *terms], time="t", series="store", **options)


def test_each_row_can_have_a_known_sd_even_in_a_cross_section():
    known = model(dhm.Noise(by="store", sd=1, times="se"), family=Gaussian(sd=1e-3))
    for rows in DATA, DATA.assign(t=0, store=range(len(DATA))):
        close(known.fit(rows).loglik, stats.multivariate_normal(cov=9 + np.diag(DATA.se**2 + 1e-6)).logpdf(DATA.y))


def test_each_group_can_have_its_own_shape():
    fit = model(dhm.Intercept(on="shape"), dhm.Intercept(by="store", on="shape"), family=Gamma()).fit(DATA, "map")
    assert fit.states("intercept[store]")["mean"].round(6).nunique() == 3


def test_an_intercept_takes_the_new_category_that_a_regression_refuses():
    new = DATA[-1:].assign(t=12, kind="r")
    with pytest.raises(dhm.DataError, match=r"Intercept\(by="):
        model(dhm.Regression("kind")).fit(DATA, "map").predict(new)
    fit = model(dhm.Intercept(by="kind", spread=1.0), family=Gaussian(sd=0.5)).fit(DATA)
    close(fit.predict(new).to_frame().sd ** 2, fit.states("intercept").sd.iloc[-1] ** 2 + 1 + 0.25)


def test_empty_rows_let_predictions_start_earlier():
    walk = model(dhm.Level(by="store", sd=0.3, spread=1.0), family=Gaussian(sd=0.5))
    early = DATA[:1].assign(t=-2, y=np.nan)
    with pytest.raises(dhm.DataError, match="before"):
        walk.fit(DATA, "map").predict(early)
    longer = pd.concat([early, DATA])
    Oracle(walk, longer).given(early).check(walk.fit(longer, "map").predict(early).to_frame())
