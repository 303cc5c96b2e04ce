"""Tries a kind of asset as planning and the service will use it. Call `check_kind` from the kind's tests."""

import pickle
from dataclasses import replace
from pathlib import Path
from textwrap import dedent

import numpy as np

from ehms.domain.override import Override
from ehms.plugin.asset import Asset
from ehms.plugin.testing.faults import KindError, expect, stage
from ehms.plugin.testing.formulation_checks import FormulationChecks
from ehms.plugin.testing.physics_checks import PhysicsChecks
from ehms.series.clock import parse_time
from ehms.site.loading import build_site, load_site
from ehms.site.site import Site
from ehms.sitefile.document import Document

__all__ = ["KindError", "check_kind"]


def check_kind(section: str, site: str | Path, *, trials: int = 4, start: str = "2026-06-01T00:00") -> None:
    """Raise KindError unless the assets in one section of a small site keep the contract.

    `site` is the text of a site file, or the path of one. Each trial has other random prices, and is the
    same in every run.
    """
    is_text = isinstance(site, str) and "\n" in site
    loaded = build_site(Document.parse(dedent(str(site)), "site"), Path()) if is_text else load_site(site)
    assets = [asset for asset in loaded.assets.values() if asset.place[:1] == (section,)]
    expect(assets, f"the site has no entry under '{section}'")
    with stage("sending the site to the planning process"):
        pickle.dumps(loaded)
    for seed in range(trials):
        _trial(loaded, assets, parse_time(start, loaded.zone), seed)


def _trial(site: Site, assets: list[Asset], start: float, seed: int) -> None:
    random, step = np.random.default_rng(seed), site.control.step
    model, physics = FormulationChecks(site, assets, random), PhysicsChecks(site, assets)
    snapshot = model.snapshot(start, {})
    with stage(f"trial {seed}, planning from the initial state"):
        plans = [model.plan(snapshot), *model.extreme_plans(snapshot)]
        model.model_allows_what_physics_does(snapshot, plans)
    for plan in plans:
        boundary = start + step * int(random.integers(1, max(len(snapshot.grid), 2)))
        for moment in (boundary, boundary - step / 3):
            with stage(f"trial {seed}, {(moment - start) / 60:g} min into a plan"):
                rest = physics.slices_equal_the_whole(plan, moment)
                physics.survives_a_clock_jump(rest)
                physics.can_be_measured_and_shed(rest)
                model.extreme_plans(model.snapshot(moment, rest.snapshot.states), count=1)
    with stage(f"trial {seed}, held at rest by an override"):
        names = [asset.name for asset in site.commanded if asset in assets and asset.can_rest]
        overrides = tuple(Override(name, "off", name, start + 2 * step, "check_kind") for name in names)
        model.plan(replace(snapshot, overrides=overrides))
    if not any(asset.counts_steps for asset in site.assets.values()):
        with stage(f"trial {seed}, on double steps, as `counts_steps` is not set"):
            model.extreme_plans(model.snapshot(start, {}, 2 * step), count=1)
