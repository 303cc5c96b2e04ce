"""The Energy Flexibility Data Model, version 1.0: flexibility spaces in, measures packages out."""
