"""Runs the controller on the wall clock, as a long-lived process."""
