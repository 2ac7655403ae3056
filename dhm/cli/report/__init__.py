"""`dhm report`: a forecast and its reasons on one page, which needs no network and no scripts.

Start at `command.py`. `outlook.py` computes the forecast, `sections.py` says and draws it, and `markup.py` is the only
place where text becomes HTML.
"""
