"""Work on other processes and machines: separate fits on any executor, and one panel on Dask.

Start at `each.py` for the first, and at `fit.py` or `auto/` for the second.
"""
