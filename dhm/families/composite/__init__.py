"""Families that are built from another: censored values, a hurdle at zero, and counts that split a total.

Start at `wrapper.py`, which hands on to the inner family whatever a subclass does not change.
"""
