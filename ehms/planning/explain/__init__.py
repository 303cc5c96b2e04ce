"""Finds the rules behind a shortfall."""
