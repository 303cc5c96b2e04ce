"""Fleets of like cars that charge, and may feed back, while they are parked."""
