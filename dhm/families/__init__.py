"""How observations scatter about the linear predictor.

Start at `base.py`, which says what a family gives. `poisson.py` is a short one to copy. `composite/` has those that are
built from another.
"""

from dhm.families.base import IDENTITY, LOG, LOGIT, Family, Guess, Link
from dhm.families.binomial import Binomial
from dhm.families.composite.censored import Censored
from dhm.families.composite.hurdle import Hurdle
from dhm.families.composite.multinomial import Multinomial
from dhm.families.gamma import Gamma
from dhm.families.gaussian import Gaussian
from dhm.families.gev import GEV
from dhm.families.gpd import GPD
from dhm.families.negative_binomial import NegativeBinomial
from dhm.families.poisson import Poisson
from dhm.families.student import StudentT

__all__ = [
    "GEV",
    "GPD",
    "IDENTITY",
    "LOG",
    "LOGIT",
    "Binomial",
    "Censored",
    "Family",
    "Gamma",
    "Gaussian",
    "Guess",
    "Hurdle",
    "Link",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
]
