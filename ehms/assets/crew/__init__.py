"""People who work in shifts, and whom processes need while they run."""
