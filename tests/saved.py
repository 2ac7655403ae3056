"""Small models of every kind, with their data, for the tests of saved fits."""

import warnings
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd

import dhm
from dhm import families, priors
from dhm.inference.settings import Settings
from dhm.sampling.convergence import Convergence

SITES = pd.DataFrame(
    {
        "site": ["007", "NA", "=b", "d", "e"],
        "region": ["n", "n", "s", "s", "s"],
        "kind": ["p", "q", "p", "q", "p"],
        "lon": [0.2, 1.7, 0.6, 1.3, 0.9],
        "lat": [0.3, 0.4, 1.6, 1.2, 0.8],
        "height": [1.0, 2.0, 3.0, 5.0, 4.0],
    }
)
FIRST = 12  # the periods of the first fit; site "e" arrives after them


def panel(periods=16):
    rng, months = np.random.default_rng(0), pd.period_range("2020-01", periods=periods, freq="M")
    rows = pd.DataFrame({"month": months, "t": range(periods)}).merge(SITES, how="cross")
    y = 5 + 0.3 * rng.normal(size=(periods, 1)).cumsum(axis=0).repeat(len(SITES)) + rng.normal(size=len(rows))
    rows = rows.assign(y=y + rows.lon, z=y + rng.normal(size=len(rows)), count=rng.poisson(4, len(rows)))
    rows = rows.assign(gappy=rows.z.mask(rows.index % 11 == 3), price=rng.normal(size=len(rows)))
    return rows[(rows.site != "e") | (rows.t >= FIRST)].drop(index=[6, 22]).reset_index(drop=True)


DATA = panel()
GRID = dhm.Grid("lon", "lat", step=1, bounds=[(0, 2), (0, 2)])
MESH = dhm.Mesh.around(SITES[["lon", "lat"]], edge=0.7, buffer=2)
LEVEL, OWN = dhm.Level(sd=0.3), dhm.Level(by="site", sd=0.1, spread=1.0)
NOISE = families.Gaussian(sd=1.0)
FEW = {"draws": 24, "warmup": 4, "chains": 2}


@contextmanager
def hurried():
    """Samplers stop after a few draws. How good those are does not matter to a file."""
    with (
        mock.patch.object(Settings, "ess", 16),
        mock.patch.object(Convergence, "reached", lambda *_: True),
        warnings.catch_warnings(action="ignore", category=dhm.InferenceWarning),
    ):
        yield


class Case(NamedTuple):
    terms: list
    method: str = "map"
    response: Any = "y"
    family: Any = NOISE
    options: Any = None
    arrivals: bool = True

    @property
    def model(self):
        options = {"series": "site"} | (self.options or {})
        return dhm.Model(self.response, self.terms, time="month", family=self.family, **options)

    def rows(self, begin, end):
        return DATA[DATA.t.between(begin, end - 1) & (self.arrivals | (DATA.site != "e"))]

    def fit(self):
        with hurried():
            return self.model.fit(self.rows(0, FIRST), self.method, seed=1, **FEW)


def counts(family, method="map", response="count"):
    return Case([LEVEL, OWN], method, response, family)


PLACE, PAIRS = ("lon", "lat"), [("007", "NA"), ("NA", "=b"), ("=b", "e")]
VAR = dhm.VAR(GRID, own=0.5, neighbors=0.05, release=dhm.Release(6.0, 0.2), sd=0.5, spread=1.0)
CASES = {
    "one state": Case(
        [dhm.Trend(damping=0.9, discount=0.9), dhm.Seasonal(4, sd=0)],
        "exact",
        options={"series": None, "scale": priors.InverseGamma(2, 1), "transform": "sqrt"},
    ),
    "panel": Case([dhm.Level(), dhm.Level(by="site"), dhm.Noise(by="region", sd=0.2)], "laplace"),
    "chains": Case([dhm.Level(), dhm.AR(coef=0.5, sd=0.2)], "gibbs"),
    "three keys": Case([LEVEL, dhm.Level(by=["region", "kind", "site"], sd=0.1, spread=1.0)], "exact"),
    "pooled noise": Case([LEVEL, OWN], "laplace", family=families.Gaussian(by="site")),
    "columns": Case(
        [
            LEVEL,
            dhm.Regression("kind", dhm.broken("height"), dhm.spline("lon", size=2), dhm.fourier(6, 1), GRID.trend()),
            dhm.Level(by="site", times=dhm.size(), spread=1.0),
            dhm.Dynamic([1, "height"], [[0.5, 0], [0, 1]], variance=[[0.1, 0], [0, 0.01]]),
        ],
        options={"transform": dhm.transforms.BoxCox(0.5)},
    ),
    "lags": Case([LEVEL, OWN, dhm.Regression(dhm.lag("y"), dhm.lag("y", 2))], "exact", arrivals=False),
    "responses": Case([dhm.Level(), dhm.Level(by="site")], response=["y", "z"], family=families.Gaussian()),
    "shared responses": Case([dhm.Level()], "laplace", ["y", "z"], families.Gaussian()),
    "gappy responses": Case([dhm.Level()], response=["y", "gappy"], family=families.Gaussian()),
    "matern": Case([dhm.Level(discount=0.9), dhm.Level(by=dhm.Matern(*PLACE, range=1.0), sd=0.2, spread=1.0)], "exact"),
    "still field": Case([LEVEL, OWN, dhm.Intercept(by=dhm.Matern(*PLACE, sphere=True), spread=1.0)]),
    "default mesh": Case([LEVEL, dhm.AR(coef=0.5, sd=0.4, by=dhm.SPDE(*PLACE, range=3.0))], "exact"),
    "own mesh": Case([LEVEL, dhm.Level(by=dhm.SPDE(*PLACE, mesh=MESH), sd=0.2, spread=1.0)]),
    "neighbours": Case([LEVEL, dhm.Level(by=dhm.MRF("site", neighbors=PAIRS), sd=0.2, spread=1.0)]),
    "correlated noise": Case([LEVEL], family=families.Gaussian(by=dhm.Unstructured("site")), arrivals=False),
    "release": Case([dhm.Intercept(), VAR], "exact"),
    "lattice": Case(
        [dhm.Intercept(), dhm.Intercept(by=dhm.MRF(GRID)), dhm.VAR(GRID, own=dhm.MRF(GRID))],
        "gibbs",
        family=families.Gaussian(),
    ),
    "poisson paths": Case([dhm.Level(), OWN], "gibbs", "count", families.Poisson(exposure="height")),
    "known paths": counts(families.Binomial(trials=20), "gibbs"),
    "negative binomial": counts(families.NegativeBinomial(), "laplace"),
    "two counts": Case([dhm.Level()], response=["count", "t"], family=families.Poisson()),
    "student": counts(families.StudentT(df=5), response="y"),
    "gamma": counts(families.Gamma(shape=20.0), response="y"),
    "gev": Case([LEVEL, dhm.Intercept(on="scale")], family=families.GEV(shape=0.05)),
    "gpd": Case([dhm.Intercept()], family=families.GPD(threshold=0.0, shape=0.05)),
}


def answers(fit):
    """Numbers that depend on every part of a fit."""
    forecast = fit.forecast(2)
    direct = not (fit._spec.lags or fit._spec.releases) and fit._spec.gaussian
    found = [forecast.sample(6, seed=3), fit.loglik, fit.draws.to_numpy()]
    return [*found, forecast.quantile(0.9)] if direct else found
