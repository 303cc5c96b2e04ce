"""What an extension sees: the contracts of an asset kind and of a driver."""
