"""Transformers, busbars and cables, each of which limits the assets behind it."""
