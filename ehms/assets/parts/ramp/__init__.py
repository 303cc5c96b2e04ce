"""How fast a machine may change its rate."""
