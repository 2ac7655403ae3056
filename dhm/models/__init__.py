"""Recipes: short functions that return an ordinary `Model`."""

from dhm.models.business import panel

__all__ = ["panel"]
