"""Fields that change in time: all units' states in one vector, at a cost cubic in the units.

Start at `engine.py`. The grouped engine borrows it for crowded periods, by way of `condensed.py`.
"""
