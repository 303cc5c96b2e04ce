"""Further rules for generated plants. Each module has a function `add(plant)`."""
