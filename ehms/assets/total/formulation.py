"""The sum of several stores. All its rows are soft, and `parts.output` has those on what is made.

    sum              level[t] = Σ the levels of its stores
    min              level ≥ min                              min.margin keeps a margin
    level_N          the level at a deadline ≥ the amount     level_N.margin keeps a margin
    level_N.pace     for a later deadline: level[end] ≥ the look-ahead's level, or else the first level + what
                     is missing · the plan's share of the working hours

Within a step, the level runs straight from where the step's lots leave it to level[t].
"""

from dataclasses import replace

from ehms.assets.parts.output.dues import Due
from ehms.assets.parts.output.formulation import formulate_output, summed
from ehms.assets.total.physics import Total
from ehms.milp.model import Expression
from ehms.plugin.model import Model, formulate


@formulate.register
def formulate_total(total: Total, model: Model) -> None:
    formulate_output(total, model, total.scale)
    if not (total.least or total.levels):
        return
    snapshot, grid, flows = model.snapshot, model.grid, model.flows
    level = model.variable("level")
    model.require("sum", level == model.total([f * flows.levels[store] for store, f in total.stores.items()]))
    # As for a store, the margin covers the error of one step, which the next plan corrects.
    turnover = sum(
        factor
        * (store.flowing_in + store.flowing_out + (store.demand(snapshot) + store.inflow(snapshot)).max())
        for store, factor in total.members
    )
    margin = snapshot.margin * turnover * grid.hours.max()
    if total.least:
        model.require("min", level >= total.least - model.slack(total.below_minimum))
        if margin:
            model.require(
                "min.margin", level >= total.least + margin - model.slack(total.below_minimum.margin)
            )
    added = summed(total, flows.added)
    if total.levels and not added:  # a relaxation runs parts of lots, so its level is no target
        model.terminal.levels[total.name] = level
    after_lots = model.before(level, total.level(snapshot)) + model.total(added)
    after_lots -= model.total(summed(total, flows.removed))
    closing = level[-1] + sum(summed(total, flows.finishing))
    for index, due in enumerate(total.levels_due(grid)):
        rule, constraint = f"level_{index}", total.level_short(due)
        if due.deadline <= grid.end:
            held: Expression = closing
            if (step := grid.index(due.deadline)) is not None:
                share = (due.deadline - grid.starts[step]) / (grid.ends[step] - grid.starts[step])
                held = (1 - share) * after_lots[step] + share * level[step]
            model.require(rule, held >= due.amount - model.slack_once(constraint))
            if margin:
                model.require(
                    f"{rule}.margin", held >= due.amount + margin - model.slack_once(constraint.margin)
                )
        elif snapshot.closing is None:
            by_then = _pace(total, model, due)
            model.require(f"{rule}.pace", closing >= by_then - model.slack_once(constraint.pace))


def _pace(total: Total, model: Model, due: Due) -> float:
    snapshot, targets = model.snapshot, model.snapshot.terminal_targets
    if targets.level(total.name, due.deadline) is not None:
        return targets.level(total.name, model.grid.end) or 0.0
    first, share = total.level(snapshot), total.makers.share_within(snapshot, replace(due, opens=0.0))
    return min(first + (due.amount - first) * share, due.amount)
