"""Triangular meshes, and the finite elements that turn a Matérn field into a Markov field on one.

Start at `triangulation.py`, which has `Mesh`, then `elements.py`.
"""
