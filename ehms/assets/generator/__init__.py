"""PV and other generation that follows a forecast."""
