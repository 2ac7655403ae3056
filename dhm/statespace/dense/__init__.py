"""Fields that change in time: all units' states in one vector, at a cost cubic in the units.

Start at `engine.py`.
"""
