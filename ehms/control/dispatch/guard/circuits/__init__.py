"""Keeps the limits of circuits, which hold at every moment."""
