"""Caps on the power drawn: the connection's, and the utility's."""
