"""Fleets of identical cars that charge, and may feed back, while they are parked."""
