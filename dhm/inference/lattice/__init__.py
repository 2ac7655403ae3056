"""The moves for Gaussian models on a grid, whose sweeps are linear in cells x periods.

Start at `sampler.py`.
"""
