import numpy as np
import pytest

from ehms.milp.solvers import Effort, highs
from ehms.planning.formulate import formulate_site
from ehms.series.clock import HOUR
from tests.loop import MINUTE, IdealLoop, loop_site
from tests.sites import AMPLE_SECONDS, expected, plan_of, snapshot_of, tiny_site, told

TRADER = """
tariff: {export: {price: energy}}
batteries:
  b: {capacity: 4 MWh, power: 2 MW, charge_efficiency: 90 %}
"""
HOME = """
background: {load: 10 kW}
batteries:
  b: {capacity: 10 kWh, power: 10 kW}
"""
SUN = """
background: {load: 4 kW}
generators:
  pv: {available: 10 kW, curtailable: true}
"""


@pytest.mark.parametrize(
    ("prices", "cost"), [([10, -50, 200, -50, 200], -995.556), ([200, -50, -50, 200, 220], -960)]
)
def test_the_published_dispatch(prices, cost):
    assert plan_of(tiny_site(TRADER), [p / 1000 for p in prices]).cost == pytest.approx(cost, abs=1e-3)


@pytest.mark.parametrize(
    ("setting", "cost"),
    [
        ("loss=0 %/h", 20),
        ("charge_efficiency=50 %", 20 + 5 * 5),
        ("discharge_efficiency=80 %", 20 + 2 * 5),
        ("discharge_power=4 kW", 14 + 6 * 5),
        ("wear_cost=1 EUR/kWh", 30),
        ("wear_cost=4.5 EUR/kWh", 60),
        ("min=30 %", 17 + 3 * 5),
        ("max=6 kWh", 16 + 4 * 5),
        ("final=2 kWh", 20 + 2 * 5),
    ],
)
def test_each_key_of_a_battery(setting, cost):
    assert plan_of(tiny_site(HOME, f"batteries.b.{setting}"), [1, 5]).cost == pytest.approx(cost)


def test_a_loss_is_the_same_in_steps_of_any_length():
    for step in ("1 h", "15 min"):
        keys = (
            "{capacity: 8 kWh, power: 1 kW, discharge_power: 0 kW, initial: 100 %, final: 0 %, loss: 50 %/h}"
        )
        plan = plan_of(tiny_site(f"batteries: {{b: {keys}}}", f"control.step={step}"), [1, 1])
        assert expected(plan, "b", "soc")[-1] == pytest.approx(25)


def test_a_battery_below_its_reserve_recovers_at_once_and_says_so():
    site = tiny_site(HOME, "batteries.b.min=80 %", "batteries.b.power=5 kW")
    plan = plan_of(site, [9, 9, 1], states={"b": {"level": 0}})
    assert told(plan, "b", "power") == pytest.approx([5, 3, 0])
    assert [(s.rule, s.amount) for s in plan.shortfalls] == [("level below its minimum", 3)]


@pytest.mark.parametrize("section", ["batteries", "tanks"])
def test_a_full_lossy_store_invents_no_consumption(section):
    keys = "capacity: 4 kWh, power: 2 kW, charge_efficiency: 50 %, initial: 100 %"
    heat = "carriers: {heat: {}}\nconverters: {heater: {makes: {heat: 1}, output: 0 .. 9 kW}}\n"
    text = (
        f"{heat}tanks: {{b: {{carrier: heat, {keys}}}}}"
        if section == "tanks"
        else f"batteries: {{b: {{{keys}}}}}"
    )
    plan = plan_of(tiny_site(text), [-1, -1])
    assert (plan.cost, plan.objective, plan.energy_kwh) == (0, 0, 0)


def test_nothing_is_bought_and_sold_at_once_where_export_pays_more_than_import_costs():
    plan = plan_of(tiny_site(HOME, "tariff.export={price: 3 EUR/kWh}", "background.load=2 kW"), [1, 1])
    assert [step.power_kw for step in plan.steps] == [12, -8]
    assert plan.cost == plan.objective == pytest.approx(12 - 24)


@pytest.mark.parametrize(
    ("settings", "price", "output"),
    [
        ([], 1, 4),
        (["tariff.export={price: 1 EUR/kWh}"], 1, 10),
        (["tariff.export={price: 1 EUR/kWh, limit: 2 kW}"], 1, 6),
        ([], -1, 0),
        (["generators.pv.curtailment_cost=2 EUR/kWh"], -1, 4),
    ],
)
def test_curtailment(settings, price, output):
    assert expected(plan_of(tiny_site(SUN, *settings), [price]), "pv", "output") == [output]


def test_a_surplus_that_cannot_be_curtailed_is_reported():
    plan = plan_of(tiny_site(SUN, "generators.pv.curtailable=false"), [1])
    assert [(s.rule, s.amount) for s in plan.shortfalls] == [("export above its limit", 6)]


def test_a_battery_offers_reserve_only_from_what_it_holds():
    site = tiny_site(HOME + "reserve: {price: 1 EUR/kWh}", "batteries.b.initial=4 kWh")
    assert told(plan_of(site, [5]), "reserve", "offer") == [4]


def test_in_closed_loop_it_cycles_and_idles_when_its_setpoint_expires():
    loop = IdealLoop(loop_site(HOME, prices=[1, 5, 1, 6])).run(3 * HOUR)
    loop.wait(2 * HOUR)
    assert loop.did("b", "power") == [10, -10, 10, 0, 0]
    assert loop.faults() == []


def test_a_noisy_state_of_charge_is_filtered():
    site = loop_site("batteries: {cells: {capacity: 100 kWh, power: 10 kW, initial: 50 %}}")
    loop, levels = IdealLoop(site).run(5 * MINUTE, tick=10), []
    for error in (2, -2) * 3:
        loop.offsets["cells", "soc"] = error
        levels.append(loop.run(10, tick=10).controller.estimator.states["cells"]["level"])
    assert levels == pytest.approx([50] * 6, abs=0.5)


@pytest.mark.parametrize(
    ("settings", "bound"),
    [
        (["batteries.b.wear_cost=5 EUR/kWh"], 0),
        # It buys for a sixth of the hour at 10 kW, and sells that again at 2 kW.
        (["tariff.export.limit=2 kW"], (1 - 3) * 10 / 6),
    ],
)
def test_the_lp_relaxation_pays_wear_and_keeps_the_limit_where_it_buys_and_sells_in_one_step(settings, bound):
    trading = ("tariff.export={price: 3 EUR/kWh}", "background.load=0 kW", "batteries.b.initial=50 %")
    site = tiny_site(HOME, *trading, *settings)
    formulation = formulate_site(site, snapshot_of(site, [1]))
    slacks = np.concatenate([formulation.columns(slack.variable) for slack in formulation.model.slacks])
    relaxed = formulation.problem.fixing(slacks, np.zeros(len(slacks))).relaxed()
    assert highs.solve(relaxed, Effort(AMPLE_SECONDS)).bound == pytest.approx(bound)
