"""The checks of a fit's residuals, which `diagnostics.py` runs.

Start at `residuals.py`, which judges values one at a time. `across.py` looks for what series share and the model lacks.
"""
