"""A whole panel at once, by nested elimination: groups first, then each coarser unit, then what all share.

It keeps no state to go on from, so it stands in for the grouped engine wherever that needs none. Start at `panel.py`.
"""
