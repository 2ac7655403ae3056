"""Structures: how a term's copies are tied together."""
