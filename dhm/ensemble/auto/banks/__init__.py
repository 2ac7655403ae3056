"""Many small dynamic linear models, run side by side on each series. Start at `bank.py`, then `settings.py`."""
