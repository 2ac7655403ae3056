"""Many groups that are independent given a few shared states, at a cost linear in the groups.

Start at `engine.py`, then `step.py`, which takes in one window of periods.
"""
