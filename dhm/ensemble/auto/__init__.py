"""The automatic forecaster: West and Harrison's multi-process model, with a hierarchy on its weights.

Start at `forecaster.py`, which takes in each period and combines the `members.py`. Most members are `banks/` of
small dynamic linear models with fixed variances. `plan.py` is what the first fit decides.
`pooling.py` has the rules for anything that series share, which let a large panel be fitted in parts.
"""
