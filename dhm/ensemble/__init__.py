"""Forecasts that combine members, under weights that are learned online for each series and shrunk to the panel's.

Start at `predictive.py`, which says what a forecaster gives. `combination.py` combines any models, and `auto/` is the
automatic forecaster. Both weigh their members by `scores.py`, and join their series by `dependence.py`.
"""
