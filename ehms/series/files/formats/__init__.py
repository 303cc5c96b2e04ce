"""Turns each family of file formats into a table."""
