"""Orders that pass through stages of units, such as heats in a melt shop."""
