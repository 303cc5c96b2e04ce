"""The least and the most hours and starts of a machine in each day."""
