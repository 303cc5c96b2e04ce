"""Learns how machines steadily differ from the site file, and says which lines to correct."""
