"""The electrical feeder: its network, its limits, and the taps and capacitors that are planned."""
