"""Tells when the plant has strayed so far from its plan that a fresh one is due."""

from collections.abc import Mapping

from ehms.assets.meter.physics import METER
from ehms.planning.plan import Plan
from ehms.plugin.messages import Key
from ehms.series.clock import Instant
from ehms.site.site import Site


def deviation(
    site: Site, plan: Plan, now: Instant, known: Mapping[Key, float], when_planned: Mapping[Key, float]
) -> str | None:
    index = plan.grid.index(now)
    if index is None or now - plan.grid.starts[index] < site.control.lateness:
        return None  # the plant may still be on its way to this step's setpoints
    for (asset, name), value in known.items():
        signal = site.assets[asset].signals.get(name)
        if signal and signal.replans and value != when_planned.get((asset, name), value):
            return f"{asset}/{name} has changed"
    step, share = plan.steps[index], site.control.deviation
    power = known.get((METER, "power"), step.power_kw)
    if abs(power - step.power_kw) > share * max(plan.peak_kw, 1.0):
        return f"the meter reads {power:.0f} kW, not {step.power_kw:.0f} kW"
    for asset, expected in step.expected.items():
        for name, value in expected.items():
            signal, measured = site.assets[asset].signals.get(name), known.get((asset, name))
            if signal is None or measured is None or not signal.required:
                continue
            if signal.span:
                before = (
                    plan.steps[index - 1].expected[asset][name] if index else when_planned.get((asset, name))
                )
                low, high = sorted((value, measured if before is None else before))
                strayed = not low - share * signal.span <= measured <= high + share * signal.span
            else:
                strayed = signal.kind != "number" and signal.to_json(measured) != value
            if strayed:
                return f"{asset}/{name} is {measured:g}, not {value:g}"
    return None
