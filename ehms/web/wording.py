"""What an asset is told in one step, in a few words."""

from ehms.planning.plan import Plan, Step
from ehms.series.clock import parse_time
from ehms.units import figure


def has_tasks(plan: Plan, asset: str) -> bool:
    step = plan.steps[0]
    return "batch" in step.setpoints.get(asset, {}) or any(
        name.endswith("_remaining") for name in step.expected.get(asset, {})
    )


def doing(plan: Plan, step: Step, asset: str) -> str:
    told, expected, units = step.setpoints[asset], step.expected.get(asset, {}), plan.units.get(asset, {})
    if has_tasks(plan, asset):
        start, end = parse_time(step.start), parse_time(step.end)
        count = sum(
            parse_time(task.start) < end and (task.end is None or start < parse_time(task.end))
            for task in plan.tasks
            if task.asset == asset
        )
        return "idle" if not count else "at work" if "batch" in told else f"{count} at work"
    if told.get("on") is False:
        return "off"
    if "curtailed" in told:
        return f"at most {figure(told['limit'])} kW" if told["curtailed"] else "not curtailed"
    if "parked" in expected:
        told = {"power": expected["power"]}
    parts = [
        f"{name * (name not in ('rate', 'power'))} {figure(value)} {units.get(name, '')}".strip()
        for name, value in told.items()
        if name != "on" and (name != "rate" or units.get(name))
    ]
    return ", ".join(parts) or "on"
