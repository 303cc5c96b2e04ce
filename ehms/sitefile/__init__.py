"""The site file: its YAML, its top-level keys and their validation."""
