"""The database of everything that was measured, planned and sent."""
