"""Halls and rooms that are kept within a band of temperature."""
