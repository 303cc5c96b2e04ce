"""The electrical network: described or read through pandapower, and solved without it."""
