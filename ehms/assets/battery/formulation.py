import cvxpy as cp
import numpy as np

from ehms.assets.battery.physics import RESERVE_HOURS, Battery, Tank
from ehms.assets.parts.decay import decay
from ehms.milp.model import Variable
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_battery(battery: Battery, model: Model) -> None:
    cells, snapshot = battery.cells, model.snapshot
    charge, discharge = model.variable(0, cells.charge_kw), model.variable(0, cells.discharge_kw)
    kw = model.setpoints[battery.name][battery.flow] = model.variable(-cells.discharge_kw, cells.charge_kw)
    # Without this binary, doing both at once would burn energy wherever that pays.
    charging = model.binary()
    model.milp.indicators.append((charging, kw))
    model.require(
        kw == charge - discharge,
        charge <= cells.charge_kw * charging,
        discharge <= cells.discharge_kw * (1 - charging),
    )
    kept, hours = decay(battery.leak, model.grid.hours)
    first, ceiling = battery.level(snapshot), battery.ceiling(snapshot)
    level = model.variable(0, ceiling)
    before = cp.multiply(kept, model.before(level, first))
    gained = cp.multiply(hours * cells.charge_efficiency, charge)
    given = cp.multiply(hours / cells.discharge_efficiency, discharge)
    # Each way must fit by itself, which leaves the relaxation little to burn.
    model.require(level == before + gained - given, before + gained <= ceiling, given <= before)
    _band(battery, model, level)
    if cells.wear_cost:
        model.add_cost(cells.wear_cost * model.grid.hours @ discharge)
    if isinstance(battery, Tank):
        model.flows.taken[battery.carrier].append(battery.per_kwh * charge)
        model.flows.made[battery.carrier].append(battery.per_kwh * discharge)
        model.loads.power[battery.name] = battery.pumps[0] * charge + battery.pumps[1] * discharge
        return
    model.loads.power[battery.name] = kw
    if battery.offers_reserve:
        _headroom(battery, model, kw, level)


def _band(battery: Battery, model: Model, level: Variable) -> None:
    cells, snapshot = battery.cells, model.snapshot
    if cells.lowest:
        model.require(level >= cells.lowest - model.slack(battery.below_minimum))
    if cells.highest < battery.ceiling(snapshot):
        model.require(level <= cells.highest + model.slack(battery.above_maximum))
    if closing := battery.closing_level(snapshot):
        model.require(level[-1] >= closing - model.slack_once(battery.closing_short))
    if battery.ends_freely:
        model.follow_terminal_target(battery.name, level, battery.closing_short)
    step_kwh = max(cells.charge_kw, cells.discharge_kw) * model.grid.hours.max()
    if margin := min(snapshot.margin * step_kwh, (cells.highest - cells.lowest) / 4):
        if cells.lowest:
            model.require(level >= cells.lowest + margin - model.slack(battery.below_minimum.margin))
        if cells.highest < cells.capacity:
            model.require(level <= cells.highest - margin + model.slack(battery.above_maximum.margin))


def _headroom(battery: Battery, model: Model, kw: Variable, level: Variable) -> None:
    cells, first = battery.cells, battery.level(model.snapshot)
    per_kwh = cells.discharge_efficiency / RESERVE_HOURS
    deliverable, headroom, offering = (
        model.variable(-np.inf, cells.discharge_kw),
        model.variable(),
        model.binary(),
    )
    model.milp.indicators.append((offering, headroom))
    # A step that delivers more than could be kept up, or lies below the reserve level, has no room at all.
    lack = cells.discharge_kw + cells.lowest * per_kwh
    model.require(
        deliverable <= per_kwh * (level - cells.lowest),
        deliverable <= per_kwh * (model.before(level, first) - cells.lowest),
        headroom <= kw + deliverable + lack * (1 - offering),
        headroom <= (cells.charge_kw + cells.discharge_kw) * offering,
    )
    model.loads.headroom[battery.name] = headroom
