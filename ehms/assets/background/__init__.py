"""Loads that are not planned."""
