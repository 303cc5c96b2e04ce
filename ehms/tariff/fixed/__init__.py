"""Charges that no plan can change."""
