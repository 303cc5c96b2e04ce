"""A battery, or a tank that stores another carrier in the same way.

    net               power = charge − discharge
    power             charge ≤ its rating · charging
    discharge_power   discharge ≤ its rating · (1 − charging)
    balance           level[t] = before[t] + gained[t] − given[t]
    charge_fits       before + gained ≤ capacity
    discharge_fits    given ≤ before
    min, max          min ≤ level ≤ max        soft; min.margin and max.margin keep a margin from them
    final             level[end] ≥ final       soft; terminal_target does so for the look-ahead's level

    cost              wear_cost · Σ h[t] · discharge[t]

Here before[t] is what leakage leaves of level[t−1], gained = h · charge · charge_efficiency, and
given = h · discharge / discharge_efficiency. With leakage, h is a little less than the step's hours.
"""

import cvxpy as cp
import numpy as np

from ehms.assets.battery.physics import RESERVE_HOURS, Battery, Tank
from ehms.assets.parts.decay import decay
from ehms.milp.model import Variable
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_battery(battery: Battery, model: Model) -> None:
    cells, snapshot = battery.cells, model.snapshot
    charge = model.variable("charge", 0, cells.charge_kw)
    discharge = model.variable("discharge", 0, cells.discharge_kw)
    kw = model.variable("power", -cells.discharge_kw, cells.charge_kw)
    model.setpoints[battery.name][battery.flow] = kw
    # Without this binary, doing both at once would burn energy wherever that pays.
    charging = model.binary("charging")
    model.milp.indicators.append((charging, kw))
    model.require("net", kw == charge - discharge)
    model.require("power", charge <= cells.charge_kw * charging)
    model.require("discharge_power", discharge <= cells.discharge_kw * (1 - charging))
    kept, hours = decay(battery.leak, model.grid.hours)
    first, ceiling = battery.level(snapshot), battery.ceiling(snapshot)
    level = model.variable("level", 0, ceiling)
    before = cp.multiply(kept, model.before(level, first))
    gained = cp.multiply(hours * cells.charge_efficiency, charge)
    given = cp.multiply(hours / cells.discharge_efficiency, discharge)
    model.require("balance", level == before + gained - given)
    # These two tighten the LP relaxation, which can still charge and discharge at once.
    model.require("charge_fits", before + gained <= ceiling)
    model.require("discharge_fits", given <= before)
    _band(battery, model, level)
    if cells.wear_cost:
        model.add_cost(cells.wear_cost * model.grid.hours @ discharge)
    if isinstance(battery, Tank):
        model.flows.taken[battery.carrier].append(battery.per_kwh * charge)
        model.flows.made[battery.carrier].append(battery.per_kwh * discharge)
        model.loads.power[battery.name] = battery.pumps[0] * charge + battery.pumps[1] * discharge
        return
    model.loads.power[battery.name], model.loads.discharge[battery.name] = kw, discharge
    if battery.offers_reserve:
        _headroom(battery, model, kw, level)


def _band(battery: Battery, model: Model, level: Variable) -> None:
    cells, snapshot = battery.cells, model.snapshot
    if cells.lowest:
        model.require("min", level >= cells.lowest - model.slack(battery.below_minimum))
    if cells.highest < battery.ceiling(snapshot):
        model.require("max", level <= cells.highest + model.slack(battery.above_maximum))
    if closing := battery.closing_level(snapshot):
        slack = model.closing_slack(battery.closing_short, is_written=not battery.ends_freely)
        model.require("final", level[-1] >= closing - slack)
    if battery.ends_freely:
        model.follow_terminal_target(battery.name, level, battery.closing_short)
    step_kwh = max(cells.charge_kw, cells.discharge_kw) * model.grid.hours.max()
    noise = battery.state(snapshot).uncertainty * bool(snapshot.margin)
    if margin := min(max(snapshot.margin * step_kwh, noise), (cells.highest - cells.lowest) / 4):
        # The grid makes up for a battery that is empty or full too early. Nothing does so for a tank.
        is_tank = isinstance(battery, Tank)
        if cells.lowest or is_tank:
            slack = model.slack(battery.below_minimum.margin)
            model.require("min.margin", level >= cells.lowest + margin - slack)
        if cells.highest < cells.capacity or is_tank:
            slack = model.slack(battery.above_maximum.margin)
            model.require("max.margin", level <= cells.highest - margin + slack)


def _headroom(battery: Battery, model: Model, kw: Variable, level: Variable) -> None:
    """The kW by which the battery could lower the meter's reading for RESERVE_HOURS, if it is called.

    deliverable.end     deliverable[t] ≤ (level[t] − min) · discharge_efficiency / RESERVE_HOURS
    deliverable.start   the same with level[t−1]
    headroom            headroom ≤ power + deliverable + M · (1 − offering)
    offering            headroom ≤ (both ratings added) · offering
    """
    cells, first = battery.cells, battery.level(model.snapshot)
    per_kwh = cells.discharge_efficiency / RESERVE_HOURS
    deliverable = model.variable("deliverable", -np.inf, cells.discharge_kw)
    headroom, offering = model.variable("headroom"), model.binary("offering")
    model.milp.indicators.append((offering, headroom))
    model.require("deliverable.end", deliverable <= per_kwh * (level - cells.lowest))
    model.require("deliverable.start", deliverable <= per_kwh * (model.before(level, first) - cells.lowest))
    # A step may discharge more than could be kept up, or lie below the minimum. It then offers nothing.
    big_m = cells.discharge_kw + cells.lowest * per_kwh
    model.require("headroom", headroom <= kw + deliverable + big_m * (1 - offering))
    model.require("offering", headroom <= (cells.charge_kw + cells.discharge_kw) * offering)
    model.loads.headroom[battery.name] = headroom
