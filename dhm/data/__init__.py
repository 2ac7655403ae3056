"""From the user's frames to periods, group codes and arrays, and back. Every check on the data lives here.

Start at `schema.py`, which reads a frame into the `Records` of `records.py`.
"""
