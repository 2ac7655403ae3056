"""Large fields, by their sparse precision: a mesh by nested dissection, and a lattice by conjugate gradients.

Start at `engine.py` for meshes, and at `stencil.py` for lattices.
"""
