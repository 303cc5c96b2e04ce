import numpy as np
import pytest

from ehms.domain.limit import Limit
from ehms.plugin.messages import LimitWithdrawn
from ehms.series.clock import HOUR
from ehms.simulation.imperfections import Imperfections
from tests.control.dispatch.fixed_plans import following, meter, sent
from tests.loop import MINUTE

SHOP = """
background: {base: 10 kW}
stores: {goods: {unit: t, unlimited: true, price: 1000 EUR/t}}
processes: {press: {rate: 1 t/h, makes: {goods: 1}, power: 30 kW}}
batteries: {battery: {capacity: 200 kWh, power: 50 kW, initial: 50 %}}
"""
PRESS, IDLE = {"on": True, "rate": 1.0}, {"on": False, "rate": 0.0}


def shop(battery_kw, press, *settings, **options):
    steps = [{"battery": {"power": battery_kw}, "press": press}]
    return following(SHOP, steps, *settings, **options).run(3, tick=1)


def test_a_discharge_follows_a_short_load_and_ends_with_it():
    loop = shop(0, IDLE, "guard.shed=[battery]", "tariff.connection_limit=50 kW")
    loop.plant.add_load(80, 15)
    loop.run(30, tick=1)
    # It aims one band, 2 % of 50 kW, below the limit.
    assert meter(loop)[4:18] == pytest.approx([49] * 14)
    assert meter(loop)[19:] == pytest.approx([10] * 14)
    assert sent(loop, "battery", "power") == pytest.approx([0, -41, 0])
    assert loop.history.count_cycles() == 1


def test_a_discharge_ends_with_its_limit():
    loop = shop(0, PRESS, "guard.shed=[battery]")
    loop.deliver(Limit("a", loop.now, loop.now + 10 * MINUTE, 20))
    assert meter(loop.run(5, tick=1))[-1] == pytest.approx(19.7, abs=0.1)
    assert loop.reports("status")[-1]["shed"] == ["battery"]
    loop.deliver(LimitWithdrawn("a"))
    assert meter(loop.run(1, tick=1))[-1] == pytest.approx(40)
    assert loop.reports("status")[-1]["shed"] == []


def test_a_ramp_between_two_samples_of_the_meter_counts_against_a_limit():
    steps = [{"battery": {"power": 0}, "press": PRESS}]
    loop = following(
        SHOP, steps, "guard.shed=[battery]", imperfections=Imperfections(start_delay=20, ramp=30)
    )
    loop.run(10, tick=10).deliver(Limit("a", loop.now, loop.now + 2 * MINUTE, 20))
    # Held until the next sample, the rise of 30 kW would be booked 5 s late: 1.25 kW of the mean.
    assert 19 < np.mean(meter(loop.run(2 * MINUTE, tick=10))[10:]) <= 20


def test_a_restart_remembers_what_was_drawn_under_a_limit(tmp_path):
    loop = shop(0, PRESS, "guard.shed=[battery]", database=tmp_path / "h.db")
    loop.run(57, tick=3).deliver(Limit("a", loop.now, loop.now + 5 * MINUTE, 35))
    loop.plant.add_load(75, 30)  # 30 kW more than the battery can cover
    loop.run(MINUTE, tick=3).restart()
    assert 34 < np.mean(meter(loop.run(4 * MINUTE, tick=3))[60:]) <= 35


def test_a_battery_that_is_nearly_empty_gives_what_it_has_on_a_noisy_meter():
    """The 1 kW that it can keep up is less than the band that the noise sets."""
    loop = shop(0.5, IDLE, "guard.shed=[battery]", "batteries.battery.initial=1.2 kWh")
    for jump in [0, 1] * 10:
        loop.offsets["grid", "power"] = jump
        loop.run(1, tick=1)
    loop.deliver(Limit("a", loop.now, loop.now + 10 * MINUTE, 10.9))
    loop.offsets.clear()
    loop.plant.add_load(0.6, HOUR)
    loop.run(20, tick=1)
    loop.plant.add_load(3, HOUR)
    assert loop.run(20, tick=1).slices[-1].loads.power["battery"][0] < -1


def test_a_debt_is_not_repaid_by_exporting():
    loop = shop(0, IDLE, "guard.shed=[battery]")
    loop.deliver(Limit("a", loop.now, loop.now + MINUTE, 20))
    loop.plant.add_load(500, 10)
    assert meter(loop.run(30, tick=1))[14:] == pytest.approx([1] * 19)


@pytest.mark.parametrize(
    ("setting", "kw"),
    [
        ("guard.shed=[]", 1),
        ("tariff.export={price: 0 EUR/kWh, limit: 5 kW}", -4),
        ("guard.balance=false", -25),
    ],
)
def test_a_planned_discharge_yields_when_a_machine_trips(setting, kw):
    loop = shop(-35, PRESS, setting).run(7, tick=1)
    loop.plant.trip("press", 10 * MINUTE)
    assert meter(loop.run(10, tick=1))[11:] == pytest.approx([kw] * 9)


def test_a_planned_discharge_waits_for_a_late_start():
    loop = shop(-35, PRESS, imperfections=Imperfections(start_delay=15)).run(25, tick=1)
    assert min(meter(loop)[2:]) >= 0
    assert sent(loop, "battery", "power")[-1] == -35


def test_a_stop_by_the_plan_exports_nothing_even_for_a_second():
    steps = [{"battery": {"power": -35.0}, "press": press} for press in (PRESS, IDLE)]
    loop = (
        following(SHOP, steps, "control.step=1 min", "control.horizon=1 h").run(50, tick=10).run(20, tick=1)
    )
    assert min(meter(loop)) >= 0


def test_between_the_samples_of_a_slow_meter_it_goes_by_the_machines():
    loop = shop(-35, PRESS, imperfections=Imperfections(meter="minute")).run(127, tick=10)
    loop.plant.trip("press", 10 * MINUTE)
    loop.run(5, tick=1).run(135, tick=10)
    assert min(meter(loop)[133:]) >= 0
    assert len(sent(loop, "battery", "power")) <= 3


def test_a_planned_charge_yields_to_a_limit_without_being_listed():
    loop = shop(30, IDLE, "tariff.connection_limit=50 kW")
    loop.plant.add_load(100, MINUTE)
    assert sent(loop.run(5, tick=1), "battery", "power") == [30, 0]


def test_noise_brings_few_setpoints_and_a_long_cut_one_plan():
    loop = shop(0, PRESS, "guard.shed=[battery]", "tariff.connection_limit=45 kW", noise=0.01)
    loop.plant.add_load(30, 10 * MINUTE)
    loop.run(3 * MINUTE, tick=2)
    assert len(sent(loop, "battery", "power")) <= 8
    assert loop.history.count_cycles() == 2


def test_a_surplus_goes_into_the_battery_and_the_rest_is_curtailed():
    text = SHOP + "generators: {sun: {available: 80 kW, curtailable: true}}"
    steps = [{"battery": {"power": -0.0}, "press": PRESS, "sun": {"curtailed": False, "limit": 0.0}}]
    loop = following(text, steps).run(10, tick=1)
    assert (sent(loop, "battery", "power")[-1], sent(loop, "sun", "curtailed")) == (40, [False])
    loop.plant.trip("press", 10 * MINUTE)
    assert min(meter(loop.run(20, tick=1))[13:]) >= -1e-6
    assert sent(loop, "sun", "limit")[-1] == pytest.approx(10 + 50 - 1.6, abs=1)
    loop.plant.add_load(60, 10 * MINUTE)
    assert sent(loop.run(MINUTE, tick=3), "sun", "curtailed")[-1] is False


def test_a_stop_that_the_meter_shows_before_the_machine_is_no_reason_to_charge():
    steps = [{"battery": {"power": 0}, "press": press} for press in (PRESS, IDLE)]
    loop = following(SHOP, steps, "control.step=1 min", "control.horizon=1 h").run(58, tick=1)
    loop.silent = {("press", signal) for signal in ("on", "rate", "power")}
    assert sent(loop.run(6, tick=1), "battery", "power") == [0]


@pytest.mark.parametrize("unlisted_kw", [0, -3])
def test_a_discharge_ends_although_a_counter_of_imports_hides_the_export(unlisted_kw):
    plant = Imperfections(meter="counter", unlisted_kw=unlisted_kw)
    loop = following(
        SHOP, [{"battery": {"power": 0}, "press": IDLE}], "guard.shed=[battery]", imperfections=plant
    )
    loop.silent.add(("grid", "export_energy"))
    loop.run(2 * MINUTE, tick=10).deliver(Limit("a", loop.now, loop.now + 60 * MINUTE, 20))
    loop.plant.add_load(45, 6 * MINUTE)
    loop.run(12 * MINUTE, tick=10)
    assert min(meter(loop)[8 * 60 : 8 * 60 + 30]) < -20
    assert min(meter(loop)[11 * 60 + 10 :]) >= 0


def test_a_battery_keeps_nothing_back_for_the_time_after_a_limit():
    """Its 2 kWh give the 10 kW that are needed for 10 min, but only 2 kW for the step's hour."""
    loop = shop(0, PRESS, "guard.shed=[battery]", "batteries.battery.initial=2 kWh")
    loop.deliver(Limit("a", loop.now, loop.now + 10 * MINUTE, 30))
    assert 29 < np.mean(meter(loop.run(10 * MINUTE, tick=10))[3:]) <= 30


@pytest.mark.parametrize(("balance", "is_stopped"), [("true", True), ("false", False)])
def test_a_discharge_that_was_planned_for_a_machine_does_not_keep_it_running(balance, is_stopped):
    """Without the press and the new load, the planned 35 kW would be an export of 25."""
    settings = ["guard.shed=[press]", f"guard.balance={balance}", "tariff.connection_limit=50 kW"]
    loop = shop(-35, PRESS, *settings).run(297, tick=10)
    loop.plant.add_load(60, 20)
    assert (False in sent(loop.run(30, tick=1), "press", "on")) == is_stopped
    assert min(meter(loop)[-8:]) >= 0


def test_a_debt_is_repaid_by_the_end_of_its_interval():
    """The battery leaves 25 kW too many for 8 s. In the last 30 s it has 20 kW to spare for those."""
    loop = shop(0, PRESS, "guard.shed=[battery]")
    loop.deliver(Limit("a", loop.now, loop.now + MINUTE, 30))
    loop.run(22, tick=1).plant.add_load(65, 8)
    assert 29 < np.mean(meter(loop.run(38, tick=1))[3:]) <= 30


def reporting_late(loop, key):
    """One signal arrives 2 s after the meter's sample that shows it."""
    readings, past = loop.plant.readings, {}

    def late():
        present = readings()
        past[loop.now] = present[key]
        return {**present, key: past.get(loop.now - 2, present[key])}

    loop.plant.readings = late
    loop.run(3, tick=1)


def test_a_discharge_that_the_meter_shows_before_the_battery_is_not_taken_back():
    loop = shop(0, IDLE, "guard.shed=[battery]", "tariff.connection_limit=50 kW")
    reporting_late(loop, ("battery", "power"))
    loop.plant.add_load(80, HOUR)
    assert sent(loop.run(20, tick=1), "battery", "power") == pytest.approx([0, -41])


def test_a_curtailment_that_the_meter_shows_before_the_generator_is_not_taken_back():
    text = "background: {base: 60 kW}\ngenerators: {sun: {available: 50 kW, curtailable: true}}"
    loop = following(text, [{"sun": {"curtailed": False, "limit": 0.0}}]).run(3, tick=1)
    reporting_late(loop, ("sun", "output"))
    loop.plant.add_load(-40, HOUR)
    assert min(meter(loop.run(20, tick=1))[7:]) >= 0
