"""Gamerman and Migon's dynamic hierarchical model, given as matrices.

Start at `model.py`, which has `DHM`. `run.py` is what filtering returns, and `gibbs.py` samples unknown variances.
"""
