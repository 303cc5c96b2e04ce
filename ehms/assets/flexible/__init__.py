"""Loads that are described by how far they can depart from normal operation."""
