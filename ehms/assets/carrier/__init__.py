"""Heat, cold, gas: energy other than electricity, which converters turn into one another."""
