"""Honest scores: forecasts from rolling origins, each made with nothing from after it.

Start at `rolling.py`, which fits and forecasts. `scoring.py` scores one origin, `averages.py` averages the rows, and
`comparison.py` ranks models. The public `backtest` and its frame are in `dhm/results/backtest.py`.
"""
