"""`check_kind` finds each sort of slip that a kind's author can make. Here they are made in our own kinds."""

from dataclasses import replace

import numpy as np
import pytest

from ehms.assets.battery.physics import Battery, Charged
from ehms.assets.parts.switching import formulation as switching_formulation
from ehms.assets.parts.switching.physics import Machine, SwitchState
from ehms.assets.process.physics import Process
from ehms.assets.route.physics import Route
from ehms.planning import formulate as formulation
from ehms.plugin import CalendarTime, Checks, SimulationResult
from ehms.plugin.testing import KindError, check_kind
from tests.plugin.test_our_kinds import ELECTRIC, FRAME, MESSAGES, ROUTES

MILL = """
stores: {flour: {produce: 4 t per day by 06:00}}
processes: {mill: {rate: 1 .. 2 t/h, makes: {flour: 1}, power: 10 kWh/t, min_run: 3 h, start_cost: 1 EUR}}
"""


def wrap(monkeypatch, holder, name, change):
    """`change` gets the original function, and then its arguments."""
    original = getattr(holder, name)
    monkeypatch.setattr(holder, name, lambda *arguments, **keys: change(original, *arguments, **keys))


def fault(section="processes", site=MILL):
    with pytest.raises(KindError) as caught:
        check_kind(section, FRAME + site)
    return str(caught.value)


@pytest.mark.parametrize(
    ("rules", "found"),
    [
        ({"min_run": 0.0}, "mill breaks its minimum run"),
        ({"min_rest": 4 * 3600.0}, "the physics accepts them, but the formulation rules them out"),
        ({"start_cost": 2.0}, "the bill is"),
    ],
)
def test_a_formulation_that_is_looser_or_stricter_or_dearer(monkeypatch, rules, found):
    wrap(monkeypatch, switching_formulation, "switched", lambda f, r, *a: f(replace(r, **rules), *a))
    assert found in fault()


def test_a_formulation_that_forgets_a_cost(monkeypatch):
    wrap(
        monkeypatch,
        Battery,
        "simulate",
        lambda f, battery, result: (f(battery, result), result.bill.costs.update(x=1)),
    )
    assert "the bill is" in fault("batteries", ELECTRIC)


def test_a_power_that_differs(monkeypatch):
    wrap(monkeypatch, SimulationResult, "draw", lambda f, result, name, kw: f(result, name, 0.9 * kw))
    assert "the power in kW in step" in fault()


def test_a_rating_that_is_too_low(monkeypatch):
    monkeypatch.setattr(Process, "power_range", lambda *_: (0.0, 15.0))
    assert "mill draws a power outside its power_range" in fault()


def test_a_state_that_loses_something(monkeypatch):
    wrap(
        monkeypatch,
        SimulationResult,
        "leave",
        lambda f, result, name, state: f(result, name, Charged(level=10) if name == "cells" else state),
    )
    assert "by the one that goes on from the stored state" in fault("batteries", ELECTRIC)


@pytest.mark.parametrize(
    ("annotation", "found"),
    [
        (float, "the state's `since` must be an Instant"),
        (CalendarTime, "a clock jump changes the broken rules"),
    ],
)
def test_a_moment_that_does_not_move_with_the_clock(monkeypatch, annotation, found):
    class Stuck(SwitchState):
        since: annotation | None = None

    monkeypatch.setattr(Machine, "initial_state", lambda _: Stuck())
    assert found in fault()


def test_measurements_that_are_misread(monkeypatch):
    wrap(monkeypatch, Process, "actual", lambda f, *a: {**f(*a), "rate": f(*a)["rate"] / 2})
    assert "what `actual` makes of mill's readings" in fault()


def test_a_silent_signal_that_leaves_no_setpoint(monkeypatch):
    monkeypatch.setattr(Process, "actual", lambda _, snapshot, measured, commanded: dict(measured))
    assert "`actual` gives no 'on' while its signals are unknown" in fault()


def test_a_claim_to_shed_more_than_it_does(monkeypatch):
    monkeypatch.setattr(Process, "turned_down", lambda _, snapshot, values, kw, until: (values, 5.0, None))
    assert "mill claims to shed 5 kW, but sheds 0 kW" in fault()


def test_an_error_in_the_kind_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(Process, "readings", lambda *_: np.ones(1)[2])
    with pytest.raises(KindError, match="min into a run:\nIndexError") as caught:
        check_kind("processes", FRAME + MILL)
    assert isinstance(caught.value.__cause__, IndexError)


def test_a_site_without_the_kind():
    assert fault("batteries") == "the site has no entry under 'batteries'"


def test_a_formulation_whose_wrong_sign_keeps_the_machine_off(monkeypatch):
    """The meter's bounds shut the machine out, so none of the model's own plans shows the slip."""

    def with_wrong_sign(formulate, asset, model):
        formulate(asset, model)
        if asset.name == "mill":
            model.loads.power["mill"] = -model.loads.power["mill"]

    wrap(monkeypatch, formulation, "formulate", with_wrong_sign)
    site = "processes: {mill: {power: 20 kW}}\ngenerators: {sun: {available: 1 kW}}"
    assert "the physics accepts them, but the formulation rules them out" in fault(site=site)


def test_a_soft_constraint_that_only_the_formulation_has(monkeypatch):
    monkeypatch.setattr(Checks, "shortfall", lambda *_: None)
    assert "the shortfall 'cells: level below its minimum' is" in fault("batteries", ELECTRIC)


def test_a_hard_rule_that_only_the_formulation_has(monkeypatch):
    wrap(
        monkeypatch,
        Checks,
        "forbid",
        lambda f, checks, asset, rule, *a, **k: "rates" in rule or f(checks, asset, rule, *a, **k),
    )
    assert "Either the physics lacks a rule" in fault()


def test_a_reading_that_corrects_the_state_wrongly(monkeypatch):
    monkeypatch.setattr(Battery, "corrected", lambda _, snapshot, news: Charged(level=news["soc"] / 1000))
    assert "by the state that `corrected` makes of that reading" in fault("batteries", ELECTRIC)


def test_a_closing_level_that_ignores_the_backtests(monkeypatch):
    monkeypatch.setattr(Battery, "closing_level", lambda battery, snapshot: battery.final)
    assert "cells may end below its level in `snapshot.closing`" in fault("batteries", ELECTRIC)


def test_messages_need_an_example_and_must_give_a_state(monkeypatch):
    assert "give an example of a message" in fault("routes", ROUTES)
    monkeypatch.setattr(Route, "notified", lambda *_: None)
    with pytest.raises(KindError, match="of which `notified` must make a state"):
        check_kind("routes", FRAME + ROUTES, messages=MESSAGES["routes"])
