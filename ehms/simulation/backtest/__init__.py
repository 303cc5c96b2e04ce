"""What control would have saved: the real cycle against the simulated plant, on past prices."""
