"""Why a forecast is what it is, how much a covariate matters, and what a plan would change. See `components.py`."""
