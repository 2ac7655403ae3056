"""Structures: how a term's units are tied together.

Start at `base.py`. `matern.py` is a short structure to copy.
"""

from dhm.space.base import Kernel, Structure
from dhm.space.grid import Grid
from dhm.space.matern import Matern
from dhm.space.mesh.triangulation import Mesh
from dhm.space.mrf import MRF
from dhm.space.spde import SPDE
from dhm.space.unstructured import Unstructured

__all__ = ["MRF", "SPDE", "Grid", "Kernel", "Matern", "Mesh", "Structure", "Unstructured"]
