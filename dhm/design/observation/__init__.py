"""How a value is observed, given its predictors: all that differs between Gaussian data and the rest.

Start at `base.py`, which says what an observation model gives, and `gaussian.py`, which is the plainest.
"""
