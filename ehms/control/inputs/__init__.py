"""From drivers' messages to the plant's estimated state and its forecasts."""
