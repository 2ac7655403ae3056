"""Recipes: short functions that return an ordinary `Model`.

Start at `business.py`.
"""

from dhm.models.business import panel
from dhm.models.fields import extremes, spde_ar1
from dhm.models.lattices import earthquake, lattice

__all__ = ["earthquake", "extremes", "lattice", "panel", "spde_ar1"]
