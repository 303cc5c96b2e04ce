from ehms.domain.limit import Limit
from ehms.domain.override import Override
from ehms.planning.explain.conflicts import explain
from ehms.series.clock import DAY
from tests.sites import AMPLE_SECONDS, MONDAY, plan_of, snapshot_of, tiny_site

LINE = """
stores:
  dried: {unit: t, capacity: 50 t}
  flour: {produce: 25 t per day}
processes:
  dryer: {rate: 0.5 .. 1.33 t/h, makes: {dried: 1}, power: 10 kWh/t}
  grinder: {rate: 0 .. 5 t/h, takes: {dried: 1.25}, makes: {flour: 1}, power: 1 kWh/t}
"""


def explained(*settings, text=LINE, **fields):
    site, prices = tiny_site(text, *settings), [1] * 24
    (found,) = explain(
        site, snapshot_of(site, prices, **fields), plan_of(site, prices, **fields), seconds=AMPLE_SECONDS
    )
    return found


def test_a_window_that_is_too_short():
    found = explained("processes.dryer.window=06:00 .. 22:00")
    assert found.text.startswith("25 t of flour needs 23.5 h of dryer time; its window allows 16 h.")
    assert found.changes == [
        "change stores.flour.produce from 25 t per day to 17 t per day",
        "change processes.dryer.rate from 0.5 .. 1.33 t/h to 0.5 .. 1.96 t/h",
        "widen processes.dryer.window",
    ]
    assert not any("grinder" in rule for rule in found.rules)


def test_the_utilitys_limit_and_the_least_that_would_do():
    found = explained(limits=(Limit("a7", MONDAY, MONDAY + DAY, 10),))
    assert "change the utility's limit 'a7' from 10 kW to 14.1 kW" in found.changes


def test_an_override():
    found = explained(overrides=(Override("o", "off", "dryer", MONDAY + DAY / 2, "Ana"),))
    assert "the hold on dryer (off until 2026-06-01 12:00, asked by Ana)" in found.rules


def test_two_rules_that_help_only_together():
    closed = "window=2020-01-01"
    found = explained(f"processes.dryer.{closed}", f"processes.grinder.{closed}")
    assert "ease processes.grinder.window and processes.dryer.window together" in found.text.replace(
        "dryer.window and processes.grinder", "grinder.window and processes.dryer"
    )


def test_a_conflict_that_only_whole_runs_show():
    text = """
    stores: {parts: {capacity: 2 t, produce: 1 t per day}}
    processes: {press: {rate: 1 t/h, makes: {parts: 1}, power: 1 kW, min_run: 3 h, window: "00:00 .. 12:00"}}
    """
    assert "change processes.press.min_run from 3 h to 2 h" in explained(text=text).changes
