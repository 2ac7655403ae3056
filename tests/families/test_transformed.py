"""A StudentT with a transform is the same model as one fitted to the transformed column."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import dhm
from dhm.families import Poisson, StudentT
from dhm.priors import Normal
from tests.frames import close

ROWS = pd.DataFrame({"t": np.arange(30), "x": 3 + 0.3 * np.random.default_rng(0).standard_t(4, 30)})
FAMILY, LEVEL = StudentT(df=6, sd=0.3), dhm.Level(sd=0.05, initial=Normal(3, 1))


@pytest.mark.parametrize(("transform", "inverse", "cut"), [("log", np.exp, 1e-3), ("sqrt", np.square, 1e-6)])
def test_forecasts_are_those_of_the_transformed_column_mapped_back(transform, inverse, cut):
    rows = ROWS.assign(y=inverse(ROWS.x))
    fit = dhm.Model("y", [LEVEL], time="t", family=FAMILY, transform=transform).fit(rows[:-1], "map").update(rows[-1:])
    plain = dhm.Model("x", [LEVEL], time="t", family=FAMILY).fit(rows[:-1], "map").update(rows[-1:])
    close(fit.loglik, plain.loglik)
    ours, theirs, y = fit.forecast(1), plain.forecast(1), inverse(3.4)
    close(ours.quantile([0.1, 0.9]), inverse(theirs.quantile([0.1, 0.9])))
    close(ours.sample(50, 1), inverse(theirs.sample(50, 1)))
    close(fit.predict(rows[:1], False).quantile(0.2), inverse(plain.predict(rows[:1], False).quantile(0.2)))
    found, latent = ours.score([y]).iloc[0], theirs.score([3.4]).iloc[0]
    close([found.pit, found.log_score], [latent.pit, latent.log_score - np.log(y if transform == "log" else 6.8)])
    q = stats.norm.cdf(np.linspace(-4.5, 4.5, 181))
    values = inverse(np.maximum(theirs.quantile(np.clip(q, cut, 1 - cut))[:, 0], 0))
    mean, pinball = integrate.trapezoid(values, q), 2 * (y - values) * (q - (y < values))
    sd = np.sqrt(integrate.trapezoid((values - mean) ** 2, q))
    close(found[["mean", "sd", "crps"]].to_numpy(float) / [mean, sd, integrate.trapezoid(pinball, q)], 1, 5e-3)


def test_size_multiplies_a_term_as_a_column_of_the_sizes_would():
    rows = pd.concat([ROWS.assign(s="a"), ROWS.assign(s="b", x=3 * ROWS.x)], ignore_index=True)
    rows["k"] = np.where(rows.s == "a", 0.5, 1.5)

    def loglik(times):
        level = dhm.Level(sd=0.05, initial=Normal(6, 1), times=times)
        return dhm.Model("x", [level], time="t", series="s", family=FAMILY).fit(rows, "map").loglik

    close(loglik(dhm.size()), loglik("k"))


def test_a_family_with_its_own_link_takes_no_transform():
    with pytest.raises(dhm.ModelError, match="Poisson has its own link"):
        dhm.Model("x", [LEVEL], time="t", family=Poisson(), transform="log")
