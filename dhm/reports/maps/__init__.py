"""What a map shows, before anything is drawn.

Start at `surfaces.py`, which gives the numbers that `request.py` asks for, at the rows that `places.py` lays out. The
drawing is in `dhm/plots/maps.py`.
"""
