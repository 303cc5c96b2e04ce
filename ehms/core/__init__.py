"""Released import paths of two values that drivers use."""
