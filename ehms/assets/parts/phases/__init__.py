"""Start-up, shut-down and standby: what a machine does between its runs."""
