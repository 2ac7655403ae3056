"""Tables about a fit: summaries, diagnostics, effects, return levels, maps and backtests.

Start at `summary.py`. Each other file or folder is one report, and `checks/` serves `diagnostics.py`.
"""
