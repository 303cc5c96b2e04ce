"""The closed loop: measure, plan, record, dispatch."""
