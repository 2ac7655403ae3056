"""Linear Gaussian state-space models: arrays in; log-likelihoods, moments and draws out.

Nothing here knows of pandas, terms or columns. Start at `system/equations.py` for the model and `system/engine.py` for
what is asked of it. `select.py` chooses among the engines in `kalman/`, `grouped/`, `dense/` and `sparse/`.
`nested/` is a quicker route through the grouped engine's likelihood.
"""
