"""Finds what is wrong at present, as the key and the message of an alarm."""

from collections.abc import Mapping

from ehms.control.dispatch.availability import Fault
from ehms.control.dispatch.executor import PlanExecutor
from ehms.control.dispatch.fallback import FallbackLevel
from ehms.domain.soft_constraint import Rank
from ehms.planning.plan import Explanation, Plan
from ehms.plugin.driver import Driver
from ehms.series.clock import Instant

_FALLBACK_ALARMS = {
    FallbackLevel.LAST_GOOD: "the last good plan goes on",
    FallbackLevel.SAFE: "no plan is left; each asset is sent its safe state",
    FallbackLevel.HANDED_BACK: "no setpoints are in force; the plant is under local control",
}
_TROUBLE_KEYS = {
    Fault.REFUSES: "refused",
    Fault.IGNORES: "ignored",
    Fault.LOCAL: "local",
    Fault.TRIPPED: "fault",
}


def link_conditions(drivers: Mapping[str, Driver]) -> dict[str, str]:
    found = {}
    for name, driver in drivers.items():
        if not driver.connected:
            found[f"driver:{name}"] = f"no connection to {driver.peer}"
        found |= {f"driver:{name}:{key}": fault for key, fault in driver.faults.items()}
    return found


def plant_conditions(now: Instant, executor: PlanExecutor, is_planning: bool) -> dict[str, str]:
    availability, fallback, guard = executor.availability, executor.fallback, executor.guard
    found = {}
    for key in availability.missing:
        cause = f"no reading of {'/'.join(key)}"
        held = [name for name, trouble in availability.troubles.items() if trouble.signal == key]
        fate = "sent no setpoints" if key in availability.estimator.awaited else "held in the safe state"
        effect = f"; {fate}: {', '.join(held)}" if held else ""
        found[f"signal:{'/'.join(key)}"] = cause + (
            "; no setpoints are sent" if availability.blind else effect
        )
    for asset, trouble in availability.troubles.items():
        if trouble.fault in _TROUBLE_KEYS:
            found[f"{_TROUBLE_KEYS[trouble.fault]}:{asset}"] = trouble.cause
    found.update(availability.estimator.learner.advice())
    if fallback.failure:
        found["planning"] = f"no fresh plan: {fallback.failure}"
    level = fallback.level(now)
    # A quick first plan waits for the instance lock before its setpoints go out.
    is_on_its_way = is_planning or (fallback.is_following and availability.is_settling(now))
    if level in _FALLBACK_ALARMS and (fallback.failure or availability.blind or not is_on_its_way):
        found[f"ladder:{level}"] = _FALLBACK_ALARMS[level]
    if guard.cuts:
        found["guard"] = f"shed to keep {guard.cause}: {', '.join(guard.cuts)}"
    for battery, derating in guard.balancer.deratings.items():
        if derating.cause:
            found[f"derated:{battery}"] = f"{battery} {derating.cause}"
    if guard.beyond_reach:
        found["guard:exhausted"] = guard.beyond_reach
    return found


def plan_conditions(now: Instant, plan: Plan | None, explanations: list[Explanation]) -> dict[str, str]:
    found = {}
    if plan and (index := plan.grid.index(now)) is not None:
        for name in plan.steps[index].filled:
            found[f"filled:{name}"] = f"{name} is not known for the present; a stand-in is used"
        texts = {(why.name, why.rank): f". {why.text}" for why in explanations}
        for shortfall in reversed(plan.shortfalls):
            if shortfall.rank != Rank.OUTLOOK:
                text = texts.get((shortfall.name, shortfall.rank), "")
                text = " (not proven least)" * (shortfall.rank in plan.unproven_ranks) + text
                found[f"shortfall:{shortfall.name}:{shortfall.rank}"] = f"{shortfall}{text}"
    return found
