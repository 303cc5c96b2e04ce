"""Drivers that connect ehms to a plant, found through the entry point group ehms.drivers."""
