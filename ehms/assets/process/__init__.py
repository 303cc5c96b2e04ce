"""Continuous processes: machines that turn inputs into outputs at a rate within a range."""
