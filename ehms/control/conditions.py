"""Words what is wrong at present, for the alarms."""

from collections.abc import Mapping

from ehms.control.dispatch.executor import Commander, FallbackLevel
from ehms.domain.soft_constraint import Rank
from ehms.planning.plan import Explanation
from ehms.plugin.driver import Driver
from ehms.series.clock import Instant

_FALLBACK_ALARMS = {
    FallbackLevel.LAST_GOOD: "the last good plan goes on",
    FallbackLevel.SAFE: "no plan is left; each asset is sent its safe state",
    FallbackLevel.HANDED_BACK: "no setpoints are in force; the plant is under local control",
}


def link_conditions(drivers: Mapping[str, Driver]) -> dict[str, str]:
    return {
        f"driver:{name}": f"no connection to {own.peer}" for name, own in drivers.items() if not own.connected
    }


def plant_conditions(now: Instant, commander: Commander, is_planning: bool) -> dict[str, str]:
    availability, guard, found = commander.availability, commander.guard, {}
    for key in availability.missing:
        cause = f"no reading of {'/'.join(key)}"
        held = [name for name, trouble in availability.troubles.items() if trouble.cause == cause]
        fate = "sent no setpoints" if key in availability.estimator.awaited else "held in the safe state"
        effect = f"; {fate}: {', '.join(held)}" if held else ""
        found[f"signal:{'/'.join(key)}"] = cause + (
            "; no setpoints are sent" if availability.blind else effect
        )
    for asset, trouble in availability.troubles.items():
        if trouble.sort in ("refuses", "ignores"):
            found[f"{'refused' if trouble.sort == 'refuses' else 'ignored'}:{asset}"] = trouble.cause
    if commander.failure:
        found["planning"] = f"no fresh plan: {commander.failure}"
    fallback_level = commander.fallback_level(now)
    if fallback_level in _FALLBACK_ALARMS and (commander.failure or availability.blind or not is_planning):
        found[f"ladder:{fallback_level}"] = _FALLBACK_ALARMS[fallback_level]
    if guard.cuts:
        found["guard"] = f"shed to keep {guard.cause}: {', '.join(guard.cuts)}"
    if guard.beyond_reach:
        found["guard:exhausted"] = guard.beyond_reach
    return found


def plan_conditions(now: Instant, commander: Commander, explanations: list[Explanation]) -> dict[str, str]:
    plan, found = commander.adopted.plan if commander.adopted else None, {}
    if plan and (index := plan.grid.index(now)) is not None:
        for name in plan.steps[index].filled:
            found[f"filled:{name}"] = f"{name} is not known for the present; a stand-in is used"
        texts = {(own.name, own.rank): f". {own.text}" for own in explanations}
        for shortfall in reversed(plan.shortfalls):
            if shortfall.rank != Rank.OUTLOOK:
                text = texts.get((shortfall.name, shortfall.rank), "")
                found[f"shortfall:{shortfall.name}:{shortfall.rank}"] = f"{shortfall}{text}"
    return found
