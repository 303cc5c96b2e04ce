"""An asset's setpoints in one step, in a few words."""

from ehms.planning.plan import Plan, Step
from ehms.plugin.asset import Asset
from ehms.plugin.capabilities import ExplainsItself, HasPhases, Switchable, WorksInLots, headline
from ehms.series.clock import parse_time
from ehms.units import figure


def doing(plan: Plan, step: Step, asset: Asset) -> str:
    setpoints, units = step.setpoints[asset.name], plan.units.get(asset.name, {})
    if isinstance(asset, ExplainsItself) and (words := asset.doing(setpoints)):
        return words
    values = {**step.expected.get(asset.name, {}), **setpoints}
    if isinstance(asset, HasPhases) and (words := asset.activity(values)):
        return words
    if isinstance(asset, WorksInLots):
        start, end = parse_time(step.start), parse_time(step.end)
        count = sum(
            parse_time(task.start) < end and (task.end is None or start < parse_time(task.end))
            for task in plan.tasks
            if task.asset == asset.name
        )
        return "idle" if not count else "at work" if len(asset.task_units) == 1 else f"{count} at work"
    if isinstance(asset, Switchable) and not setpoints["on"]:
        return "off"
    parts = [
        f"{name * (name not in ('rate', 'power'))} {figure(values[name])} {units.get(name, '')}".strip()
        for name in headline(asset)
        if name != "on"
    ]
    return ", ".join(parts) or "on"
