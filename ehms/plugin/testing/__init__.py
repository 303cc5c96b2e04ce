"""Tries a kind of asset as planning and the service will use it. Call `check_kind` from the kind's tests."""

import pickle
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from textwrap import dedent
from typing import Any

import numpy as np

from ehms.domain.override import Override
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import CanTurnDown, MadeToOrder, TakesMessages
from ehms.plugin.testing.faults import KindError, expect, stage
from ehms.plugin.testing.formulation_checks import FormulationChecks
from ehms.plugin.testing.physics_checks import PhysicsChecks
from ehms.series.clock import parse_time
from ehms.site.loading import build_site, load_site
from ehms.site.site import Site
from ehms.sitefile.document import Document

__all__ = ["KindError", "check_kind"]

# For each plan of a trial.
_CHANGES = 6


def check_kind(
    section: str,
    site: str | Path,
    *,
    messages: Mapping[str, Any] | None = None,
    trials: int = 4,
    start: str = "2026-06-01T00:00",
) -> None:
    """Raise KindError unless the assets in one section of a small site keep the contract.

    `site` is the text of a site file, or the path of one. `messages` has an example for each topic that
    the assets take. Each trial has other random prices, and is the same in every run.
    """
    is_text = isinstance(site, str) and "\n" in site
    loaded = build_site(Document.parse(dedent(str(site)), "site"), Path()) if is_text else load_site(site)
    assets = [asset for asset in loaded.assets.values() if asset.place[:1] == (section,)]
    expect(assets, f"the site has no entry under '{section}'")
    with stage("sending the site to the planning process"):
        pickle.dumps(loaded)
    for asset in assets:
        if isinstance(asset, CanTurnDown):
            asset.offers_reserve = True  # or its formulation may leave its headroom out
        for topic in asset.topics if isinstance(asset, TakesMessages) else ():
            # Every store takes orders, so a kind that builds stores need not show that they do.
            is_ours = isinstance(asset, MadeToOrder) and topic == f"orders/{asset.name}"
            example = f"give an example of a message: messages={{'{topic}': {{...}}}}"
            expect(is_ours or topic in (messages or {}), example)
    for seed in range(trials):
        with stage(f"trial {seed}"):
            _trial(loaded, assets, messages or {}, parse_time(start, loaded.zone), seed)


def _trial(site: Site, assets: list[Asset], messages: Mapping[str, Any], start: float, seed: int) -> None:
    random, step = np.random.default_rng(seed), site.control.step
    model, physics = FormulationChecks(site, assets, random), PhysicsChecks(site, assets)
    snapshot = model.snapshot(start, {})
    with stage("from the initial state"):
        plans = [model.extreme_plan(snapshot), model.extreme_plan(snapshot), model.plan(snapshot)]
        physics.follows_a_backtests_closing_level(plans[0])
        # A real plant does not keep to the rules, so some runs are changed without regard to them.
        changed = [model.changed(plan) for plan in plans for _ in range(_CHANGES)]
        for setpoints in changed:
            model.judge_alike(snapshot, setpoints)
    for run in (*plans, *(site.simulate(snapshot, setpoints) for setpoints in changed[::2])):
        boundary = start + step * int(random.integers(1, max(len(snapshot.grid), 2)))
        moment = boundary - step / 3 * int(random.integers(2))
        with stage(f"{(moment - start) / 60:g} min into a run"):
            rest = physics.slices_equal_the_whole(run, moment)
            physics.survives_a_clock_jump(rest)
            if run in plans:
                physics.can_be_measured_and_shed(rest)
            model.extreme_plan(model.snapshot(moment, rest.snapshot.states))
    for topic, body in messages.items():
        with stage(f"after the message on {topic}, of which `notified` must make a state"):
            model.extreme_plan(model.snapshot(start, site.notified(start, {}, topic, body)))
    with stage("held at rest by an override"):
        names = [asset.name for asset in site.commanded if asset in assets and asset.can_rest]
        overrides = tuple(Override(name, "off", name, start + 2 * step, "check_kind") for name in names)
        model.plan(replace(snapshot, overrides=overrides))
    if not any(asset.counts_steps for asset in site.assets.values()):
        with stage("on steps twice as long, where each rule must weigh by `grid.hours`"):
            model.extreme_plan(model.snapshot(start, {}, 2 * step))
