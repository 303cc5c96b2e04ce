"""Spinning reserve: room to turn down, sold in blocks."""
