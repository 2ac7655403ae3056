"""Saved fits, and models as plain data. docs/format.md describes the format.

Start at `fits.py`. The format itself is in `format/`.
"""

from dhm.storage.fits import load, update
from dhm.storage.format.description import describe_model
from dhm.storage.format.disk import locked
from dhm.storage.format.writing import save
from dhm.storage.models import build_model

__all__ = ["build_model", "describe_model", "load", "locked", "save", "update"]
