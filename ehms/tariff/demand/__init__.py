"""The charge on the billing period's highest average power."""
