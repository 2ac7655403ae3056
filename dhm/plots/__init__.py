"""Figures. Matplotlib is imported only when one is asked for.

Start at `gallery.py`, which lists the kinds of `Fit.plot`. `charts.py` has a forecast's fan chart.
"""
