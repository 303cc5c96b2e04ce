"""Batteries, and tanks for heat or cold: stores that are charged and discharged at a loss."""
