"""Transforms of the response, from the frame to the forecast and back."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dhm
from dhm.transforms import BoxCox, Rainfall, read_transform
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


@pytest.mark.parametrize(("unit", "per_metre"), [("mm", 1000), ("cm", 100), ("m", 1), ("in", 1 / 0.0254)])
def test_rainfall_is_the_published_curve_in_metres(unit, per_metre):
    transform, metres = Rainfall(unit), np.array([1e-30, 0.001, 1.0, 8.0, 50.0])
    x = transform.forward(metres * per_metre)
    close(x[1:4], [0.0987, 0.87, 1.48], 1e-12)
    close(transform.inverse(x) / (metres * per_metre), 1, 1e-12)
    close(transform.slope(x[1:]) * 2e-7 / (transform.inverse(x[1:] + 1e-7) - transform.inverse(x[1:] - 1e-7)), 1, 1e-6)


def test_rainfall_is_held_between_zero_and_its_turning_point():
    close(Rainfall().inverse(np.array([-np.inf, -1, 0, 2, np.inf])), [0, 0, 0, 1000 / 0.26**3, 1000 / 0.26**3])
    assert Rainfall().allows(np.array([-1, 0, 56_895, 56_896])).tolist() == [False, True, True, False]
    with pytest.raises(dhm.DataError, match=r"'y' has .*\(row 3\).*under 56895.8 mm"):
        model(Rainfall()).fit(DATA.replace(11.0, 99_999))
    with pytest.raises(dhm.ModelError, match="unit 'feet'"):
        Rainfall("feet")


def test_a_rainfall_forecast_is_the_inverse_of_the_latent_one_with_a_mass_at_zero():
    def forecast(transform, data):
        terms = [dhm.Level(sd=0.1, initial=dhm.priors.Normal(0.2, 0.2))]
        family = dhm.families.Gaussian(sd=0.1)
        return dhm.Model("y", terms, time="t", family=family, transform=transform).fit(data).forecast(1)

    transform = Rainfall()
    found, latent = forecast(transform, DATA), forecast(None, DATA.assign(y=transform.forward(DATA.y))).to_frame()
    law = stats.norm(latent["mean"][0], latent["sd"][0])
    close(found.prob_above(0), law.sf(0))
    close(found.to_frame()["mean"], law.expect(transform.inverse, lb=0, ub=1.5), 1e-5)
    assert found.quantile(0.01) == 0
    assert found.prob_above(1e6) == 0
    assert found.score(pd.DataFrame({"t": [6], "y": [0.0]})).notna().all(axis=None)
