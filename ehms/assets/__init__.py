"""The asset kinds. Each is a package with a spec, a physics and a formulation module."""
