"""The saved form of a fit, which docs/format.md describes.

Start at `writing.py`, then `posteriors.py`, which lays out the document. `archive.py` is the container.
"""
