"""One state vector: the Kalman filter, the smoother, and forward filtering with backward sampling.

Start at `covariance_filter.py`. `recursion.py` switches to `sqrt_filter.py` where that would lose digits.
"""
