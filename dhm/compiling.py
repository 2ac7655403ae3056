"""`dhm compile`: small fits that fill the cache of kernels, so that a container's first real run does not wait.

A kernel that these miss is still compiled by the first run to need it.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dhm import models
from dhm.errors import DataWarning, InferenceWarning
from dhm.families import NegativeBinomial
from dhm.model import Model
from dhm.space import Grid, Matern
from dhm.terms import AR, Level, Trend


def _rows(periods: int = 40, sites: int = 40) -> pd.DataFrame:
    rng, (t, site) = np.random.default_rng(0), np.indices((periods, sites)).reshape(2, -1)
    data = pd.DataFrame({"t": pd.date_range("2000-01-01", periods=periods, freq="MS")[t], "site": site})
    mean = 20 + 8 * np.cos(t * np.pi / 6) + site / 4
    return data.assign(half=site % 2, x=site / sites, z=site % 7 / 7, y=rng.poisson(mean * (site % 8 > 0) + 0.3))


def _use(model: Any, data: pd.DataFrame, method: str = "map", **options: Any) -> None:
    """Go from the frame to the usual answers."""
    last = data.t == data.t.max()
    fit = model.fit(data[~last], method, seed=0, progress=False, **options).update(data[last])
    forecast = fit.forecast(2)
    forecast.to_frame(), forecast.aggregate().to_frame(), forecast.sample(2, seed=0)
    if isinstance(model, Model):
        fit.states(model.terms[-1]), fit.predict(data[:5]).sample(2, seed=0)


def _with(term: Any, **options: Any) -> Model:
    return Model("y", [Level(), term], time="t", series="site", **options)


def auto() -> None:
    """The automatic forecaster."""
    _use(models.auto("y", time="t", series="site", groups="half"), _rows(), "auto")


def single() -> None:
    """One series. The smallest numbers of states have kernels of their own."""
    data = _rows(sites=2).query("site == 1")
    for terms in ([Level()], [Trend()], [Trend(), AR()], [Trend(), AR(3)]):
        _use(Model("y", terms, time="t"), data)


def groups() -> None:
    """Written-out panels. Groups of one state have kernels of their own."""
    for term in (Level(by="site"), Trend(by="site")):
        _use(_with(term), _rows())


def families() -> None:
    """Counts and other values that are not normal."""
    _use(_with(Level(by="site"), family=NegativeBinomial()), _rows(12, 12))


def fields() -> None:
    """Matern fields and lattices."""
    data = _rows(12)
    _use(_with(AR(coef=0.5, by=Matern("x", "z", range=0.5))), data)
    grid = Grid("x", "z", step=0.25, bounds=[(0, 1), (0, 1)])
    _use(models.lattice("y", time="t", grid=grid, series="site"), data, "auto", draws=8, warmup=8, chains=1)


PARTS: dict[str, Callable[[], None]] = {part.__name__: part for part in (auto, single, groups, families, fields)}


def run(name: str) -> None:
    """Compile one part. What these made-up data would warn of is no concern of the user's."""
    with warnings.catch_warnings():
        for category in (DataWarning, InferenceWarning):
            warnings.simplefilter("ignore", category)
        PARTS[name]()
