import pytest

from ehms.errors import InputError
from ehms.series.clock import HOUR
from tests.loop import IdealLoop, loop_site
from tests.sites import MONDAY, expected, plan_of, tiny_site, told

SHED = """
tariff: {export: {price: energy}}
flexible_loads:
  a: {power: -10 .. -2 kW}
"""
TWO_STATES = "states=[{power: -1 kW, max_run: 1 h}, {power: -5 kW, max_run: 1 h}]"
PRICES = [4, 1, 5, -1, 3]


def site_with(*keys, more=()):
    return tiny_site(SHED, *(f"flexible_loads.a.{key}" for key in keys), *more)


@pytest.mark.parametrize(
    ("keys", "kw"),
    [
        ([], [10, 10, 10, 0, 10]),
        (["uses=1"], [10, 10, 10, 2, 10]),
        (["uses=1 per 3 h", "max_run=1 h"], [10, 0, 0, 0, 10]),
        (["uses=1", "max_run=2 h"], [0, 10, 10, 0, 0]),
        (["min_run=2 h", "uses=2", "max_run=2 h"], [10, 10, 0, 2, 10]),
        (["min_rest=2 h", "max_run=3 h"], [10, 10, 10, 0, 0]),
        (["uses=1", "modulations=0"], [10] * 5),
        (["window=02:00 .. 04:00"], [0, 0, 10, 0, 0]),
        (["start_window=00:30 .. 01:30"], [0, 10, 10, 2, 10]),
        (["end_window=02:30 .. 03:30"], [10, 10, 10, 0, 0]),
        (["notice=90 min"], [0, 0, 10, 0, 10]),
        (["gradients={start: 4 kW/h}", "max_run=3 h"], [4, 10, 10, 0, 4]),
        (["gradients={end: 4 kW/h}", "uses=1"], [10, 10, 10, 2, 4]),
        (["gradients={within: 3 kW/h}", "uses=1"], [10, 10, 10, 7, 10]),
        (["variable_cost=3.5 EUR/kWh"], [10, 0, 10, 0, 0]),
        (["start_cost=45 EUR", "max_run=1 h"], [0, 0, 10, 0, 0]),
        (["fixed_cost=131 EUR"], [0] * 5),
        (["start_cost=99 EUR", "max_run=1 h", "uses=at least 2"], [10, 0, 10, 0, 0]),
        (["power=null", TWO_STATES, "uses=1", "max_run=3 h"], [5, 1, 5, 0, 0]),
        (["power=null", TWO_STATES, "uses=1", "order=listed"], [0, 1, 5, 0, 0]),
    ],
)
def test_each_key_figure(keys, kw):
    plan = plan_of(site_with(*keys), PRICES)
    assert told(plan, "a", "power") == [-shed for shed in kw]
    assert plan.objective == pytest.approx(plan.cost)
    assert plan.shortfalls == []


def test_the_grid_limit():
    assert told(plan_of(site_with(more=["tariff.export.limit=6 kW"]), [1]), "a", "power") == [-6]


def test_a_storage_with_a_loss_a_drain_and_a_target():
    drain = "{points: [[2026-06-01T01:00, 0], [2026-06-01T02:00, 4]], otherwise: 0, unit: kW}"
    store = f"stores.s={{capacity: 20 kWh, final: 1 kWh, final_max: 2 kWh, demand: {drain}}}"
    site = site_with("power=0 .. 50 kW", "feeds={s: 50 %}", more=[store])
    assert told(plan_of(site, [1, 2]), "a", "power") == pytest.approx([6, 0])
    assert expected(plan_of(site, [-1, 2]), "s") == pytest.approx([4, 2])
    leaking = tiny_site("stores: {s: {initial: 8 kWh, loss: 50 %/h}}")
    assert expected(plan_of(leaking, [1, 1]), "s") == pytest.approx([4, 2])


@pytest.mark.parametrize(("peak", "market", "kw"), [(5, [1, 1], [-10, -10]), (7, [0, 2], [0, -10])])
def test_each_use_takes_the_better_market_at_its_resolution(peak, market, kw):
    markets = [
        "markets.long={block: 2 h, price: {daily: {'00:00': -1, '01:00': 7}, unit: EUR/kWh}}",
        f"markets.short={{block: 1 h, price: {{daily: {{'00:00': -1, '01:00': {peak}}}, unit: EUR/kWh}}}}",
    ]
    plan = plan_of(site_with("markets=[long, short]", more=markets), [1, 1])
    assert (told(plan, "a", "market"), told(plan, "a", "power")) == (market, kw)
    assert plan.cost == pytest.approx(-10 * max(6, peak))


PAIR = """
stores:
  x: {produce: 1 t by 2026-06-01T06:00}
processes:
  a: {power: 10 kW, makes: {x: 1 t/h}, window: "02:00 .. 03:00"}
  b: {power: 1 kW, max_run: 1 h}
"""


@pytest.mark.parametrize(
    ("rule", "prices", "hours"),
    [
        ("when: a starts, then: b starts, after: 1 .. 2 h", [1, 1, 1, 3, 2, 1], [4]),
        ("when: a starts, then: b starts, before: 1 .. 2 h", [3, 2, 1, 1, 1, 1], [1]),
        ("when: a ends, then: b starts, after: 2 h", [1] * 6, [5]),
        ("when: a ends, then: b starts, before: 3 h", [1] * 6, [0]),
        ("when: a starts, then: b ends", [1] * 6, [1]),
        ("when: a starts, never: b starts, after: 0 .. 2 h", [-1, 1, -3, 1, -2, -1], [0, 5]),
        ("when: a runs, never: b runs", [-1, 1, -3, 1, -2, -1], [0, 4]),
    ],
)
def test_timed_dependencies_between_ordinary_processes(rule, prices, hours):
    plan = plan_of(tiny_site(PAIR, f"dependencies=[{{{rule}}}]"), prices)
    assert [hour for hour, on in enumerate(told(plan, "b", "on")) if on] == hours
    assert plan.shortfalls == []


def test_a_pending_dependency_and_the_count_of_uses_outlast_a_restart(tmp_path):
    rule = "dependencies=[{when: a ends, then: b starts, after: 2 h}]"
    keys = [
        "flexible_loads.a={power: -10 kW, max_run: 1 h, uses: 1 per day}",
        "flexible_loads.b={power: 1 kW}",
    ]
    loop = IdealLoop(loop_site(SHED, rule, *keys, prices=[9, 8]), database=tmp_path / "h.db").run(2 * HOUR)
    loop.restart()
    loop.run(4 * HOUR)
    assert (loop.did("a", "on"), loop.did("b", "on")) == ([1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0])
    assert loop.faults() == []


def test_profiles_take_turns_from_the_first_day_on():
    loop = IdealLoop(loop_site("background: {b: {power: {days: [1 kW, 2 kW]}}}"), start=MONDAY + 22 * HOUR)
    assert loop.run(4 * HOUR).did("b", "power") == [1, 1, 2, 2]
    assert loop.controller.plan.steps[0].power_kw == pytest.approx(2)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("flexible_loads.a.uses=often", "like '3'"),
        ("flexible_loads.a.gradients={start: 1 kW/h}", "gradients.start: is too slow"),
        ("dependencies=[{when: a begins, then: a ends}]", "'starts', 'ends' or 'runs'"),
        ("dependencies=[{when: a starts, then: a ends, after: 10 .. 20 min}]", "no whole number of steps"),
    ],
)
def test_mistakes_are_named(setting, message):
    with pytest.raises(InputError, match=message):
        tiny_site(SHED, setting)
