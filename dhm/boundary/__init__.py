"""Where the user's kind of frame meets pandas, which is all that the rest of dhm knows; and what a notebook shows.

Start at `calls.py`, which wraps the public calls. `incoming.py` and `outgoing.py` convert, through narwhals.
"""
