import numpy as np
import pytest

from ehms.planning.verify import VerificationError, verify
from ehms.plugin.capabilities import Electrical
from tests.assets.plants import PRICES, mill
from tests.sites import snapshot_of


def verified(site, on, accepted):
    on = np.array(on, float)
    return verify(site, snapshot_of(site, PRICES), {"mill": {"on": on, "rate": on}}, accepted)


@pytest.mark.parametrize(
    ("rule", "fault"),
    [
        ("processes.mill.min_run=3 h", "mill breaks its minimum run at 2026-06-01T02:00"),
        ("processes.mill.max_run=1 h", "mill breaks its maximum run at 2026-06-01T01:00"),
        ("processes.mill.min_rest=2 h", "mill breaks its minimum rest at 2026-06-01T03:00"),
        ("processes.mill.window=00:00 .. 03:00", "mill runs outside its window at 2026-06-01T03:00"),
        ("processes.mill.rate=2 t/h", "mill is outside its range of rates at 2026-06-01T00:00"),
        ("stores.flour.capacity=2 t", "flour overflows at 2026-06-01T03:00"),
        ("stores.flour.max=2 t", "flour: level above its maximum, by more than planned"),
        ("tariff.connection_limit=0.9 kW", "grid: power above the connection limit, by more than planned"),
    ],
)
def test_the_fault_is_named(rule, fault):
    assert verified(mill(), [1, 1, 0, 1], {}).bill.costs == {"energy": 12}
    with pytest.raises(VerificationError, match=fault):
        verified(mill(rule), [1, 1, 0, 1], {})


def test_a_miss_passes_only_up_to_what_the_planner_accepted():
    accepted = {"flour: short of 2 t due 2026-06-01 04:00": 1}
    assert verified(mill(), [1, 0, 0, 0], accepted).checks.shortfalls[0].amount == 1
    with pytest.raises(VerificationError, match="short of 2 t"):
        verified(mill(), [0, 0, 0, 0], accepted)


@pytest.mark.parametrize(
    ("slip", "fault"),
    [
        (
            {"power_range": lambda _: (0.0, 0.5)},
            "mill draws a power outside its power_range at 2026-06-01T00",
        ),
        ({"most_made": {}}, "flour has a flow above the most_made of its machines"),
        ({"power": (0.0, -1.0)}, "mill feeds power in, but its kind does not set `generates`"),
    ],
)
def test_a_plan_is_held_to_the_ratings_that_its_kinds_declare(slip, fault):
    site = mill()
    vars(site.assets["mill"]).update(slip)
    with pytest.raises(VerificationError, match=fault):
        verified(site, [1, 1, 0, 0], {})


def test_a_kind_cannot_leave_out_its_power_range():
    class Heater(Electrical):
        def simulate(self, result):
            result.draw(self.name, result.zeros() + 10)

    with pytest.raises(TypeError, match="power_range"):
        Heater("boiler")
