"""Each forecast's own distribution on the data's scale: its moments, quantiles and scores.

Start at `distributions.py`, which has the interface. `select.py` chooses how one is worked out.
"""
