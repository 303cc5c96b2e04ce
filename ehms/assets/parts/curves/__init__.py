"""Power as a curve in rate or level, voltage and further controls, which asset kinds share."""
