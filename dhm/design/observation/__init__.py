"""How a value is observed, given its predictors: all that differs between Gaussian data and the rest.

Start at `approximated.py`.
"""
