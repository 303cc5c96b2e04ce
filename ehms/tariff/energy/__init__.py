"""The price of energy."""
