"""From a model's spec and its data to a state-space system with priors on its hyperparameters.

Start at `blocks.py`, which arranges the terms' states, then `parameter_space.py`, which gives the system for each value
of the hyperparameters. Default priors are scaled in `prior_scales.py`.
"""
