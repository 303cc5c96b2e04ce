"""Energy prices that depend on how much is used in an interval, a day or a month."""
