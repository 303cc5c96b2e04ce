import cvxpy as cp
import numpy as np

from ehms.milp.model import Expression, Variable
from ehms.plugin.capabilities import WorksInLots
from ehms.plugin.model import Model, formulate
from ehms.series.grid import Array
from ehms.tariff.export.physics import Export


@formulate.register
def formulate_export(export: Export, model: Model) -> None:
    model.meter.bought_kw = model.meter.grid_kw
    if not export.generates:
        return
    least, most = model.meter.grid_range
    most_sold, most_bought, price = np.maximum(-least, 0), np.maximum(most, 0), export.price(model.snapshot)
    bought, sold = model.variable(0, most_bought), model.variable(0, most_sold)
    model.meter.bought_kw = bought
    model.require(bought - sold == model.meter.grid_kw)
    model.add_cost(-(price * model.grid.hours) @ sold)
    # Where selling pays more than buying costs, the solver would do both at once.
    tempting = np.flatnonzero(
        (price > model.linearisation.around.bill.price + 1e-12) & (most_sold > 0) & (most_bought > 0)
    )
    if len(tempting):
        buying = model.variable(0, 1, steps=tempting, integer=True)
        net = model.variable(-np.inf, steps=tempting)
        model.milp.indicators.append((buying, net))
        model.require(net == model.meter.grid_kw[tempting])
        model.require(
            bought[tempting] <= cp.multiply(most_bought[tempting], buying),
            sold[tempting] <= cp.multiply(most_sold[tempting], 1 - buying),
        )
        if not model.linearisation.has_feeder:
            model.require(sold[tempting] <= _most_surplus(export, model, tempting, buying))
    if np.isfinite(export.limit_kw):
        model.require(-model.meter.grid_kw <= export.limit_kw + model.slack(export.over_limit))
        if margin := model.snapshot.margin * export.limit_kw:
            model.require(
                -model.meter.grid_kw <= export.limit_kw - margin + model.slack(export.over_limit.margin)
            )


def _most_surplus(export: Export, model: Model, steps: Array, buying: Variable) -> Expression:
    """A relaxation that buys for part of a step must fit each asset's share of that into its rating."""
    snapshot, zeros, shares = model.snapshot, np.zeros(len(model.grid)), []
    for name, kw in model.loads.power.items():
        least, most = ((zeros + end)[steps] for end in export.assets[name].power_range(snapshot))
        share = cp.multiply(least, 1 - buying)
        if (most > least).any() and not isinstance(export.assets[name], WorksInLots):
            lowest, share = share, model.variable(-np.inf, steps=steps)
            model.require(share >= lowest, share >= (kw + zeros)[steps] - cp.multiply(most, buying))
        shares.append(share)
    meter = export.meter
    return -(1 + meter.gain(snapshot)) * sum(shares) - cp.multiply(
        meter.unexplained_kw(snapshot)[steps], 1 - buying
    )
