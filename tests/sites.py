"""Tiny sites to plan in tests, and the shared data that some tests read."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from textwrap import dedent

import pytest

from ehms.planning.options import Options
from ehms.planning.planner import make_plan
from ehms.series.clock import HOUR, parse_time
from ehms.series.expectation import Knowledge
from ehms.series.grid import TimeGrid
from ehms.series.intervals import Series
from ehms.site.loading import build_site
from ehms.sitefile.document import Document

ROOT = Path(__file__).parent.parent
MONDAY = parse_time("2026-06-01T00:00Z")
# No search in a test needs this many seconds, even on a slow machine. So its gap ends it, and not the clock.
AMPLE_SECONDS = 3600
UNTIL_GAP = (f"control.time_limit={AMPLE_SECONDS} s", "control.improve_for=1 d")
# For a test that any verified plan passes: each search ends with the first plan that it finds.
FIRST_PLAN = (f"control.time_limit={AMPLE_SECONDS} s", "control.improve_for=0 s")


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public test data ../shared/data/{name} is absent")
    return path


def tiny_site(text="", *overrides, folder=None):
    """A site in UTC with hourly steps and 1 EUR/kWh, unless the text says otherwise.

    Its searches go on until they reach their gap.
    """
    document = Document.parse("name: tiny\n" + dedent(text), "tiny.yaml")
    document.data.setdefault("timezone", "UTC")
    document.data.setdefault("control", {}).setdefault("step", "1 h")
    document.data["control"].setdefault("improve_for", "1 d")
    document.data["tariff"] = {"currency": "EUR", "energy": "1 EUR/kWh", **document.data.get("tariff", {})}
    for override in overrides:
        document.override(override)
    return build_site(document, folder or Path())


def snapshot_of(site, prices, start=MONDAY, **fields):
    """Over as many hours as there are prices, which are per kWh. `fields` replace the snapshot's."""
    series = Series.of([(start + i * HOUR, start + (i + 1) * HOUR, price) for i, price in enumerate(prices)])
    grid = TimeGrid.covering(start, site.control.step, len(prices) * HOUR, site.zone)
    return replace(site.snapshot(grid, knowledge={("tariff.energy", "price"): Knowledge(series)}), **fields)


def until_gap(gap=0.001, solver="auto", exact=False):
    """Options for a search that the clock never ends."""
    return Options(solver, gap, AMPLE_SECONDS, exact)


def plan_of(site, prices, start=MONDAY, solver="highs", **fields):
    return make_plan(site, snapshot_of(site, prices, start, **fields), until_gap(0, solver))


def told(plan, asset, name="rate"):
    return [step.setpoints[asset][name] for step in plan.steps]


def expected(plan, asset, name="level"):
    return [step.expected[asset][name] for step in plan.steps]


def set_flags(*overrides):
    return [f"--set={override}" for override in overrides]


def ehms(*arguments, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "ehms", *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=AMPLE_SECONDS, check=False, **options
    )


def ehms_json(*arguments, **options):
    done = ehms(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def tasks(plan):
    """Unit, name, and the hour of the start."""
    return [(task.unit, task.name, (parse_time(task.start) - plan.grid.start) / HOUR) for task in plan.tasks]
