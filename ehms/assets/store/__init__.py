"""Stores: where a material waits, comes from or leaves to."""
