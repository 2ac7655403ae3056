"""Transforms of the response, from the frame to the forecast and back."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dhm
from dhm.transforms import BoxCox, read_transform
from tests.frames import TERMS, close, known_model

FORWARD = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, BoxCox(0): np.log}
FORWARD |= {BoxCox(power): lambda y, power=power: special.boxcox(y, power) for power in (0.3, 1.5)}
DATA = pd.DataFrame({"t": range(6), "y": [9.0, 14.0, np.nan, 11.0, 20.0, 16.0]})


def model(transform):
    return known_model([TERMS["level"](None)], None, transform=transform)


@pytest.mark.parametrize("name", FORWARD, ids=str)
def test_a_transformed_model_is_the_model_of_the_transformed_data(name):
    fit, plain = model(name).fit(DATA), model(None).fit(DATA.assign(y=FORWARD[name](DATA.y)))
    close(fit.loglik, plain.loglik)
    close(FORWARD[name](fit.forecast(2).quantile([0.1, 0.9])), plain.forecast(2).quantile([0.1, 0.9]))
    close(FORWARD[name](fit.forecast(2).sample(5, seed=1)), plain.forecast(2).sample(5, seed=1))
    transform, x = read_transform(name), np.array([0.5, 3.0])
    close(transform.slope(x), (transform.inverse(x + 1e-5) - transform.inverse(x - 1e-5)) / 2e-5)


def test_log1p_keeps_tiny_values():
    transform, y = read_transform("log1p"), np.array([1e-18, 1e-9])
    close(transform.forward(y) / np.log1p(y), 1, 1e-14)
    close(transform.inverse(np.log1p(y)) / y, 1, 1e-14)


@pytest.mark.parametrize(("name", "value"), [("log", 0), ("log1p", -1), ("sqrt", -0.1), (BoxCox(0.5), -2)])
def test_a_value_outside_the_domain_is_named(name, value):
    with pytest.raises(dhm.DataError, match=r"'y' has .*\(row 3\).*transform="):
        model(name).fit(DATA.replace(11.0, value))
