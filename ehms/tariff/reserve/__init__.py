"""Spinning reserve: headroom to turn down, sold in blocks."""
