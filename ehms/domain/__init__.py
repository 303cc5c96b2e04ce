"""Plain values that all layers share: snapshots, soft constraints and simulation results."""
