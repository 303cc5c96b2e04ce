import json

import numpy as np
import pytest

from ehms.series.clock import HOUR
from tests.assets.plants import PRICES, missed
from tests.sites import MONDAY, plan_of, snapshot_of, tiny_site, told


def pair(rule, due=(1, 1), *overrides):
    """a draws 1 kW and b 2 kW; each must run as many hours as are due."""
    text = f"""
        stores:
          x: {{produce: "{due[0]} t by 2026-06-01T04:00"}}
          y: {{produce: "{due[1]} t by 2026-06-01T04:00"}}
        processes:
          a: {{rate: 1 t/h, makes: {{x: 1}}, power: 1 kW}}
          b: {{rate: 1 t/h, makes: {{y: 1}}, power: 2 kW}}
        dependencies: [{rule and "{" + rule + "}"}]
        """
    return tiny_site(text, *overrides)


@pytest.mark.parametrize(
    ("rule", "due", "without", "cost", "a", "b"),
    [
        ("exclusive: [a, b]", (1, 1), 3, 4, [0, 0, 1, 0], [1, 0, 0, 0]),
        ("parallel: [a, b]", (2, 1), 5, 9, [1, 0, 1, 0], [1, 0, 1, 0]),
        ("sequential: [a, b]", (1, 1), 3, 5, [1, 0, 0, 0], [0, 0, 1, 0]),
        ("sequential: [a, b]", (0, 1), 2, 5, [1, 0, 0, 0], [0, 0, 1, 0]),
        ("sequential: [a, b]", (1, 0), 1, 1, [1, 0, 0, 0], [0, 0, 0, 0]),
        ("sequential: [a, b], equal_counts: true", (1, 0), 1, 5, [1, 0, 0, 0], [0, 0, 1, 0]),
        ("interlocked: [a, b], gap: 1 h", (1, 1), 3, 9, [0, 1, 0, 0], [0, 0, 1, 0]),
        ("interlocked: [a, b], gap: 3 h", (1, 0), 1, 13, [1, 0, 0, 0], [0, 0, 0, 1]),
        ("interlocked: [a, b], gap: 3 h", (0, 1), 2, 13, [1, 0, 0, 0], [0, 0, 0, 1]),
    ],
)
def test_each_dependency(rule, due, without, cost, a, b):
    assert plan_of(pair("", due), PRICES).cost == without
    plan = plan_of(pair(rule, due), PRICES)
    assert (plan.cost, told(plan, "a"), told(plan, "b"), plan.shortfalls) == (cost, a, b, [])


def after_an_hour_of_a(site):
    """The states as a restart would read them back."""
    on, off = np.ones(1), np.zeros(1)
    setpoints = {"a": {"on": on, "rate": on}, "b": {"on": off, "rate": off}}
    return json.loads(json.dumps(site.advance(snapshot_of(site, [1], MONDAY - HOUR), setpoints).states))


@pytest.mark.parametrize(
    ("rule", "due", "b"),
    [
        ("interlocked: [a, b], gap: 2 h", (0, 0), [0, 1, 0, 0]),
        ("sequential: [a, b], equal_counts: true", (0, 0), [0, 0, 1, 0]),  # within one horizon
        ("sequential: [a, b]", (0, 1), [0, 0, 0, 1]),
        ("sequential: [a, b]", (0, 0), [0, 0, 0, 0]),
    ],
)
def test_a_pending_dependency_outlives_a_restart(rule, due, b):
    site = pair(rule, due)
    plan = plan_of(site, [4, 5, 3, 1], states=after_an_hour_of_a(site))
    assert (told(plan, "a"), told(plan, "b"), plan.shortfalls) == ([0, 0, 0, 0], b, [])


def test_a_start_that_is_owed_and_impossible_is_reported():
    site = pair("interlocked: [a, b], gap: 2 h", (0, 0), "processes.b.window=12:00 .. 13:00")
    plan = plan_of(site, PRICES, states=after_an_hour_of_a(site))
    assert missed(plan) == [("interlocked(a, b)", "commitments", 1)]
