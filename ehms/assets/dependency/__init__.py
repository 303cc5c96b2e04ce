"""Rules between the running times of machines."""
