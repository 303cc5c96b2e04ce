"""The resource network that assets and tariffs write into: once as physics, once as a MILP."""
