"""Fill numba's cache with half of the slowest kernels: `python -m tests.kernels grouped`, or `others`.

The Makefile runs the halves side by side. Otherwise both of pytest's workers would compile the same kernels at once.
A kernel that is missed here is compiled by the first test to need it.
"""

import sys

import numpy as np
import pandas as pd

import dhm
from dhm.families import Gaussian

T, SITE = np.indices((30, 40)).reshape(2, -1)
DATA = pd.DataFrame({"t": T, "site": SITE, "x": SITE / 40, "z": SITE % 7 / 7})
DATA["y"] = np.random.default_rng(0).normal(size=len(DATA))


def use(term, data=DATA, family=None):
    fit = dhm.Model("y", [dhm.Level(), term], time="t", series="site", family=family or Gaussian()).fit(data, "map")
    fit.states(term)
    fit.predict(data[:5]).sample(2, seed=0)


def grouped():
    """Groups of one state have kernels of their own."""
    use(dhm.Level(by="site", sd=0.1, spread=1.0))
    use(dhm.Trend(by="site", sd=0.1, slope_sd=0.1, spread=1.0))


def others():
    """One state vector, and then the dense engine."""
    use(dhm.AR(coef=0.5, sd=1.0), DATA[DATA.site == 0])
    use(dhm.AR(coef=0.5, sd=1.0, by=dhm.Matern("x", "z", range=0.5)))


if __name__ == "__main__":
    {"grouped": grouped, "others": others}[sys.argv[1]]()
