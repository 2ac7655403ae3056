"""Figures. Matplotlib is imported only when one is asked for.

Start at `gallery.py`, which lists the kinds of `Fit.plot`. A forecast's pictures are in `fans.py` and
`contributions.py`.
"""
