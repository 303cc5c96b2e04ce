"""Markets on which flexible loads are traded."""
