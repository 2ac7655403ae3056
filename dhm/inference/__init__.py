"""From a likelihood to a weighted set of hyperparameter values.

Start at `methods.py`, which chooses among the mode, importance sampling and MCMC. The result is in `posterior.py`.
"""
