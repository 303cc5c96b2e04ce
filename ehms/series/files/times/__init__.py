"""Turns a table's time columns into the start and end of each row."""
