"""`Fit` and `Forecast`, which users hold. They check arguments, and hand the work to the earlier layers.

Start at `fit.py`.
"""
