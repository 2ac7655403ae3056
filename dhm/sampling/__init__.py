"""Markov chains in general, with no model in them: running them, and judging whether they have converged.

Start at `driver.py`.
"""
