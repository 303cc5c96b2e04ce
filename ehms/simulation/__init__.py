"""A stand-in plant, and the demo that runs the service against it."""
