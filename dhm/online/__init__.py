"""What happens to a fit after it is made: new rows, interventions and monitoring.

Start at `updating.py`.
"""
