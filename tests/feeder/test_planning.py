import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ehms.domain.limit import Limit
from ehms.errors import InputError
from ehms.milp.deadline import Deadline
from ehms.milp.solvers import highs
from ehms.planning.auxiliary import solve_auxiliary
from ehms.planning.formulate import formulate_site
from ehms.planning.verify import VerificationError, verify
from ehms.series.clock import HOUR
from ehms.simulation.plant import Plant
from tests.loop import Loop, loop_site
from tests.sites import AMPLE_SECONDS, MONDAY, expected, plan_of, snapshot_of, tiny_site, told

# A nearly ideal transformer, then 1 ohm at 10 kV: a load of P MW sees V = (U + √(U² - 0.04 P)) / 2.
FEEDER = """
feeder:
  source: {bus: utility}
  bus: plant
  buses: {utility: 20 kV, station: 10 kV, plant: 10 kV}
  transformers:
    main: {between: [utility, station], rating: 100 MVA, r: 0.0001 %, x: 0.001 %}
  lines:
    cable: {between: [station, plant], length: 1 km, r: 1 ohm/km, x: 0.0001 ohm/km,
            r0: 1 ohm/km, x0: 0.0001 ohm/km}
  limits: {voltage: 0.95 .. 1.05 pu, buses: [plant]}
"""
TAP = "feeder.taps.tap={transformer: main, side: low, range: -8 .. 8, step: 1 %}"
HEATER = """
processes:
  heater: {makes: {heat: 1 t/h}, power: {polynomial: 500 V^2}}
stores:
  heat: {unit: t, storable: false, demand: 1 t/h}
"""
MILL = """
processes:
  mill: {rate: 0 .. 8 t/h, makes: {flour: 1}, power: 1000 kWh/t}
stores:
  flour: {produce: 8 t by 2026-06-01T02:00}
"""


def test_the_tap_goes_as_low_as_the_band_allows():
    # The heater is 200 ohm, so V = U / 1.005. Tap -4 gives 0.9552; tap -5 would give 0.9453.
    plan = plan_of(tiny_site(FEEDER + HEATER, TAP), [1, 1])
    assert told(plan, "tap", "position") == [-4, -4]
    assert expected(plan, "feeder", "voltage") == approx([0.96 / 1.005] * 2, abs=1e-5)
    assert plan.cost == approx(1000 * (0.96 / 1.005) ** 2, rel=1e-5)
    assert plan.bound == approx(1000 * 0.95**2)


def test_the_first_round_already_counts_on_the_tap():
    # At the tap's neutral position the heater draws 495 kW, and at its lowest 456.
    site = tiny_site(FEEDER + HEATER, TAP)
    formulation = formulate_site(
        site, snapshot_of(site, [1], limits=(Limit("cap", MONDAY, MONDAY + HOUR, 470),))
    )
    x = solve_auxiliary(site, formulation, highs, 0.0, Deadline(AMPLE_SECONDS))
    assert formulation.accepted_shortfalls(x) == {} and formulation.setpoints(x)["tap"]["position"] == [-4]


def test_at_a_negative_price_the_tap_goes_as_high_as_the_band_allows():
    assert told(plan_of(tiny_site(FEEDER + HEATER, TAP), [-1, 1]), "tap", "position") == [5, -4]


@pytest.mark.parametrize(
    ("setting", "positions"),
    [("max_moves=3", [-3, -3]), ("move_cost=25 EUR", [0, 0]), ("move_cost=15 EUR", [-4, -4])],
)
def test_moves_are_limited_and_priced(setting, positions):
    # One step saves about 19 EUR in the two hours.
    plan = plan_of(tiny_site(FEEDER + HEATER, TAP, f"feeder.taps.tap.{setting}"), [1, 1])
    assert told(plan, "tap", "position") == positions


def test_a_voltage_limit_moves_production():
    # V = 0.95 at P = 0.95 × 0.05 / 0.01 = 4.75 MW. Without the feeder all 8 t would take the cheap hour.
    plan = plan_of(tiny_site(FEEDER + MILL), [1, 2])
    assert told(plan, "mill") == approx([4.75, 3.25], abs=0.02)
    assert min(expected(plan, "feeder", "voltage")) >= 0.95
    assert not plan.shortfalls


def test_a_lines_rating_moves_production():
    # 250 A at 10 kV is 4.33 pu of 1 MVA, which leaves V = 0.9567 and so 4.143 MW.
    plan = plan_of(tiny_site(FEEDER + MILL, "feeder.lines.cable.rating=250 A"), [1, 2])
    assert told(plan, "mill")[0] == approx(4.143, abs=0.01)
    assert max(expected(plan, "feeder", "loading")) <= 100


def test_each_phase_is_checked():
    # 1 MW on phase a drops it as far as 3 MW on all three, and leaves the mill 1.75 MW; evenly spread, 3.75.
    site = tiny_site(FEEDER + MILL, "stores.flour.produce=3 t by 2026-06-01T02:00")
    uneven = "feeder.loads.farm={bus: plant, phases: [1 MW, 0 MW, 0 MW]}"
    even = "feeder.loads.farm={bus: plant, power: 1 MW}"
    rates = [
        told(
            plan_of(tiny_site(FEEDER + MILL, "stores.flour.produce=3 t by 2026-06-01T02:00", load), [1, 2]),
            "mill",
        )[0]
        for load in (uneven, even)
    ]
    assert rates == approx([1.75, 3], abs=0.05)
    assert plan_of(site, [1, 2]).cost == approx(3000)


def test_capacitors_keep_the_power_factor():
    # 1 MW at 0.8 is 750 kvar, and 0.95 allows 329: three steps of 200 kvar, as two leave 350.
    site = tiny_site(
        FEEDER + "background: {motors: {power: 1 MW, power_factor: 0.8}}",
        "feeder.limits.power_factor=0.95",
        "feeder.capacitors.bank={bus: plant, steps: 6, step: 200 kvar, move_cost: 1 EUR}",
    )
    plan = plan_of(site, [1])
    assert told(plan, "bank", "position") == [3]
    assert not plan.shortfalls


def test_losses_are_billed_only_behind_the_meter():
    # V = 0.9796 at 2 MW, and the cable burns (2 / V)² × 0.01 MW.
    site = FEEDER + "background: {motors: 2 MW}"
    assert plan_of(tiny_site(site), [1]).cost == approx(2000)
    assert plan_of(tiny_site(site, "feeder.behind_meter=[cable]"), [1]).cost == approx(2041.68, abs=0.02)


def test_a_band_that_cannot_be_kept_is_reported():
    # V = 0.9123 at 8 MW.
    (shortfall,) = plan_of(tiny_site(FEEDER + "background: {motors: 8 MW}"), [1]).shortfalls
    assert (shortfall.rule, shortfall.amount) == ("voltage at bus plant too low", approx(0.0377, abs=1e-4))


def test_a_flow_that_does_not_converge_is_an_alarm_and_holds_the_tap():
    # No voltage carries more than 25 MW over 1 ohm.
    town = "feeder.loads.town={bus: plant, power: {daily: {'00:00': 0, '01:00': 60, '02:00': 0}, unit: MW}}"
    loop = Loop(loop_site(FEEDER + HEATER, TAP, "feeder.taps.tap.initial=2", town)).run(HOUR)
    assert set(told(loop.controller.plan, "tap", "position")) == {2}
    assert any("does not converge" in message for message in loop.alarms().values())


def test_the_verifier_refuses_a_tap_that_leaves_the_band():
    site = tiny_site(FEEDER + HEATER, TAP)
    setpoints = plan_of(site, [1]).setpoints()
    setpoints["tap"]["position"] -= 1
    with pytest.raises(VerificationError, match="voltage at bus plant too low"):
        verify(site, snapshot_of(site, [1]), setpoints, {})


def test_an_asset_on_an_unknown_bus_is_refused_at_its_own_line():
    with pytest.raises(InputError, match=r"processes.heater.bus: .*did you mean 'plant'"):
        tiny_site(FEEDER + HEATER, "processes.heater.bus=plnt")


def test_a_voltage_band_narrower_than_a_tap_step_is_refused():
    with pytest.raises(InputError, match="narrower than one step of 'tap'"):
        tiny_site(FEEDER + HEATER, TAP, "feeder.limits.voltage=0.998 .. 1.002 pu")


def test_a_negative_step_is_planned_the_other_way():
    plan = plan_of(tiny_site(FEEDER + HEATER, TAP, "feeder.taps.tap.step=-1 %"), [1])
    assert told(plan, "tap", "position") == [4]


def test_a_tap_that_works_against_its_step_is_held():
    settings = [TAP, "control.stale_after=4 min", "control.deviation=100 %"]
    loop = Loop(loop_site(FEEDER + HEATER, *settings))
    loop.plant = Plant(loop_site(FEEDER + HEATER, *settings, "feeder.taps.tap.step=-1 %"), MONDAY, noise=0)
    loop.run(3 * HOUR)
    assert len(set(loop.did("tap", "position"))) == 1
    assert any("taps are held" in message for message in loop.alarms().values())


def test_the_measured_voltage_is_used_and_the_tap_does_not_hunt():
    # The real source is 2 % low, so the lowest tap that holds the band is -2, not -4.
    settings = [TAP, "control.every=30 min", "control.margin=2 %"]
    loop = Loop(loop_site(FEEDER + HEATER, *settings))
    loop.plant = Plant(
        loop_site(FEEDER + HEATER, *settings, "feeder.source.voltage=0.98 pu"), MONDAY, noise=0.003
    )
    loop.wait(60)
    loop.exchange()
    loop.run(5 * HOUR, tick=600)
    assert loop.did("tap", "position")[1:] == [-2] * 5


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_with_binding_limits_and_negative_prices_every_plan_passes_the_ac_check(seed):
    random = np.random.default_rng(seed)
    low = round(random.uniform(0.95, 0.985), 3)
    curve = f"{{polynomial: 300 + {random.integers(200, 500)} rate V^2 + {random.integers(-20, 60)} rate^2}}"
    site = tiny_site(
        FEEDER + MILL,
        TAP,
        f"feeder.taps.tap.max_moves={random.integers(2, 9)}",
        f"feeder.limits.voltage={low} .. {low + 0.03:.3f} pu",
        "feeder.lines.cable.x=1 ohm/km",
        f"processes.mill={{rate: 2 .. 8 t/h, makes: {{flour: 1}}, power: {curve}, power_factor: 0.9}}",
        "stores.flour={capacity: 20 t, produce: 6 t by 2026-06-01T04:00}",
    )
    plan = plan_of(site, random.uniform(-1, 1, 4).round(2).tolist())
    assert not plan.shortfalls
    assert all(low - 1e-6 <= voltage <= low + 0.03 + 1e-6 for voltage in expected(plan, "feeder", "voltage"))
    assert plan.bound <= plan.cost
