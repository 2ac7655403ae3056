"""Time columns: reading them, finding their frequency, and counting them in periods.

Start at `calendar.py`. It gets its grid from `frequency.py`, and asks `irregular.py` about times that miss it.
"""
