"""Work on other processes and machines: separate fits on any executor, and one pooled panel on Dask.

Start at `each.py` for the first, and at `fit.py` for the second.
"""
