"""Time columns: reading them, finding their frequency, and counting them in periods.

Start at `calendar.py`.
"""
