"""Processes that run in one of a few operating states."""
