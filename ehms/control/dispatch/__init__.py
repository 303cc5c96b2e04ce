"""From a plan to the setpoints that are sent."""
