"""A price that changes at thresholds, which demand charges and blocks share."""
