"""Batch units: they take all inputs at a start, work for a time, and hand over outputs."""
