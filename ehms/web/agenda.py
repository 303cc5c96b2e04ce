"""What each asset does now and next, and the likeliest reason, as far as it can be read off the plan."""

from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel

from ehms.planning.plan import Plan
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import ExplainsItself, Resource, Switchable
from ehms.series.clock import local, parse_time
from ehms.service.status_view import View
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
    for asset in view.site.commanded:
        if asset.name not in plan.steps[0].setpoints:
            continue
        now, kw = doing(plan, plan.steps[index], asset), _power(plan, asset.name)
        small = np.abs(kw - kw[index]) <= _NEAR * np.abs(kw).max() if kw.any() else np.zeros(len(kw), bool)
        changes = (
            (text, step.start)
            for step, skipped in list(zip(plan.steps, small, strict=True))[index + 1 :]
            if not skipped and (text := doing(plan, step, asset)) != now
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
    for override in status["overrides"]:
        if override["asset"] == asset:
            until = local(parse_time(override["until"]), view.site.zone)
            return f"overridden by {override['by']} until {until:%a %H:%M}"
    return None


def _reasons(view: View, plan: Plan, index: int, asset: Asset, kw: np.ndarray) -> Iterator[str]:
    """The possible reasons for what an asset does in a step, the most specific first."""
    step, stores = plan.steps[index], view.site.having(Resource)
    prices = np.array([later.price for later in plan.steps[index:]])
    cheap, dear = (prices > step.price).mean() > 0.6, (prices < step.price).mean() > 0.6
    works = bool(step.setpoints[asset.name].get("on", kw[index] > 1e-6))
    if isinstance(asset, ExplainsItself) and (reason := asset.reason(step.setpoints[asset.name])):
        yield reason
    if isinstance(asset, Switchable) and not asset.may_run(plan.grid)[index]:
        yield "outside its window"
    if isinstance(asset, Switchable) and asset.is_scheduled:
        yield "follows its schedule"
    if step.limit_kw is not None and step.power_kw >= step.limit_kw * (1 - _NEAR) and kw[index] < kw.max():
        yield "held back by the utility's limit"
    for name in (*asset.most_made, *asset.most_taken):
        if name in stores and (level := step.expected.get(name, {}).get("level")) is not None:
            nearness, fills = stores[name].nearness(level, _NEAR), name in asset.most_made
            if nearness == "low" and fills == works:
                yield f"{name} is running low"
            if nearness == "full" and fills and not works:
                yield f"{name} is full"
    at_peak = view.site.demand_charges and step.power_kw >= plan.peak_kw * (1 - _NEAR / 2)
    if kw[index] < -1e-6:
        yield "power is dear" if dear else "keeps the peak down" if at_peak else "cheaper than the grid"
    if works:
        if cheap:
            yield "power is cheap"
        yield from (f"{name} is due" for name in asset.most_made if name in stores and stores[name].has_dues)
        yield "spreads the work, for a low peak" if at_peak else "cannot wait for cheaper power"
    if not kw[index:].any():
        yield "not needed in this plan" if kw.any() or "on" in asset.setpoints else "as planned"
    yield "waits for cheaper power" if dear else "would raise the peak" if at_peak else "not needed yet"
