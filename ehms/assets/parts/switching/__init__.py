"""On/off logic that asset kinds share: run and rest times, starts, windows and their history."""
