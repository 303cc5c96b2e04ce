from ehms.errors import NoResultError
from ehms.series.clock import HOUR
from tests.loop import MINUTE, IdealLoop, loop_site

# The mill starts in the plan's last hour, and then owes three.
LATE_START = """
stores:
  flour: {unit: t, unlimited: true, price: 100 EUR/t}
processes:
  mill: {rate: 1 t/h, makes: {flour: 1}, power: 10 kW, min_run: 3 h}
"""


def broken(*_):
    raise NoResultError("the solver is gone")


def test_the_plant_is_not_handed_back_before_a_minimum_run_is_complete():
    loop = IdealLoop(loop_site(LATE_START, "control.horizon=2 h", prices=[50, 1]))
    loop.exchange()
    loop.planner = broken
    loop.run(6 * HOUR, tick=15 * MINUTE)
    assert [round(share) for share in loop.did("mill", "on")] == [0, 1, 1, 1, 0, 0]
    assert loop.faults() == []
    assert loop.reports("status")[-1]["ladder"] == "handed_back"
