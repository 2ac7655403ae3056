"""`models.auto` on a Dask DataFrame. Each partition runs the ordinary forecaster on its own series and the voters.

Read `dhm/ensemble/auto/pooling.py` first. Then start at `passes.py`, whose tasks are in `share.py`.
"""
