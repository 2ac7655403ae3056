"""Leave-one-out: each value scored by its law given all the others, with no refit.

Start at `cavities.py`, which has that law at one value of the hyperparameters. `pointwise.py` turns it into densities,
and `scores.py` takes the value out of the hyperparameters too.
"""
