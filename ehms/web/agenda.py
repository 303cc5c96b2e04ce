"""What each asset does now and next, and the likeliest reason, as far as it can be read off the plan."""

from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel

from ehms.assets.parts.switching.physics import Machine
from ehms.assets.store.physics import Store
from ehms.feeder.stepper.physics import Stepper
from ehms.planning.plan import Plan
from ehms.plugin.asset import Asset
from ehms.series.clock import local, parse_time
from ehms.service.status_view import View
from ehms.tariff.demand.physics import DemandCharge
from ehms.web.wording import doing

_NEAR = 0.05


class Entry(BaseModel):
    asset: str
    now: str
    next: str | None
    next_at: str | None
    why: str
    trouble: bool


def agenda(view: View) -> list[Entry]:
    plan = view.plan
    if plan is None or (index := plan.grid.index(view.time)) is None:
        return []
    entries = []
    for asset in (own for own in view.site.commanded if own.name in plan.steps[0].setpoints):
        now, kw = doing(plan, plan.steps[index], asset.name), _power(plan, asset.name)
        small = np.abs(kw - kw[index]) <= _NEAR * np.abs(kw).max() if kw.any() else np.zeros(len(kw), bool)
        changes = (
            (text, step.start)
            for step, skipped in list(zip(plan.steps, small, strict=True))[index + 1 :]
            if not skipped and (text := doing(plan, step, asset.name)) != now
        )
        following, when = next(changes, (None, None))
        imposed = _imposed(view, asset.name)
        why = imposed or next(_reasons(view, plan, index, asset, kw))
        entries.append(
            Entry(asset=asset.name, now=now, next=following, next_at=when, why=why, trouble=bool(imposed))
        )
    return entries


def _power(plan: Plan, asset: str) -> np.ndarray:
    return np.array([step.expected.get(asset, {}).get("power", 0.0) for step in plan.steps])


def _imposed(view: View, asset: str) -> str | None:
    status = view.status
    if status["mode"] == "control" and not status["plan_in_force"]:
        return "only planned, and not being sent"
    if asset in status["held"] or asset in status["shed"]:
        return str(status["held"].get(asset, "cut by the demand guard"))
    for own in (own for own in status["overrides"] if own["asset"] == asset):
        return f"overridden by {own['by']} until {local(parse_time(own['until']), view.site.zone):%a %H:%M}"
    return None


def _reasons(view: View, plan: Plan, index: int, asset: Asset, kw: np.ndarray) -> Iterator[str]:
    """The most telling first."""
    step, assets = plan.steps[index], view.site.assets
    prices = np.array([own.price for own in plan.steps[index:]])
    cheap, dear = (prices > step.price).mean() > 0.6, (prices < step.price).mean() > 0.6
    works = bool(step.setpoints[asset.name].get("on", kw[index] > 1e-6))
    if isinstance(asset, Stepper):
        yield "keeps the voltage in its band, at the least cost"
    if isinstance(asset, Machine) and not asset.switching.allowed(plan.grid)[index]:
        yield "outside its window"
    if isinstance(asset, Machine) and asset.switching.scheduled:
        yield "follows its schedule"
    if step.limit_kw is not None and step.power_kw >= step.limit_kw * (1 - _NEAR) and kw[index] < kw.max():
        yield "held back by the utility's limit"
    for name in (*asset.most_made, *asset.most_taken):
        store, level = assets[name], step.expected.get(name, {}).get("level")
        if isinstance(store, Store) and level is not None and store.capacity:
            low, fills = level <= (store.band[0] or 0) + _NEAR * store.capacity, name in asset.most_made
            if low and fills == works:
                yield f"{name} is running low"
            if fills and not works and level >= store.highest - _NEAR * store.capacity:
                yield f"{name} is full"
    charged = any(isinstance(own, DemandCharge) for own in assets.values())
    at_peak = charged and step.power_kw >= plan.peak_kw * (1 - _NEAR / 2)
    if kw[index] < -1e-6:
        yield "power is dear" if dear else "keeps the peak down" if at_peak else "cheaper than the grid"
    if works:
        due = [name for name in asset.most_made if getattr(assets[name], "production", None)]
        yield (
            "power is cheap"
            if cheap
            else f"{due[0]} is due"
            if due
            else "spreads the work, for a low peak"
            if at_peak
            else "cannot wait for cheaper power"
        )
    if not kw[index:].any():
        yield "not needed in this plan" if kw.any() or "on" in step.setpoints[asset.name] else "as planned"
    yield "waits for cheaper power" if dear else "would raise the peak" if at_peak else "not needed yet"
