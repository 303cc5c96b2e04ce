"""What must be made of a store, or of the sum of several: amounts under `produce`, and orders."""
