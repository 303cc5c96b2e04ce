"""Sites that the closed-loop tests share."""

from ehms.series.clock import HOUR
from tests.sites import MONDAY

# It needs 10 kWh for each tonne, and makes up to 2 t in an hour.
MILL = """
stores:
  flour: {produce: 4 t by 2026-06-01T06:00}
processes:
  mill: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 10 kWh/t}
"""
RISING = [1, 2, 3, 4, 5, 6]


def hour(number):
    return MONDAY + number * HOUR
