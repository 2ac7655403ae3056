"""What all engines share: the system's equations, its observations, and the interface that they answer to.

Start at `equations.py`, then `engine.py`.
"""
