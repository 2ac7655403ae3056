"""Recipes: short functions that return a model.

Start at `ensembles.py` for the automatic forecaster, and at `business.py` for a recipe that returns a plain `Model`.
"""

from dhm.models.business import panel
from dhm.models.ensembles import auto
from dhm.models.fields import extremes, spde_ar1
from dhm.models.lattices import earthquake, lattice

__all__ = ["auto", "earthquake", "extremes", "lattice", "panel", "spde_ar1"]
