"""Saved fits, and models as plain data. docs/saving.md describes the format."""

from dhm.storage.description import build_model, describe_model
from dhm.storage.disk import locked
from dhm.storage.fits import load, save, update

__all__ = ["build_model", "describe_model", "load", "locked", "save", "update"]
