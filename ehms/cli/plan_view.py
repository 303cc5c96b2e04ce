"""A plan as a table and as a CSV file."""

import csv
import io
from itertools import groupby

from ehms.cli.console import print_table
from ehms.planning.plan import Plan, Step
from ehms.plugin.capabilities import HasPhases, Unplanned, headline, trends
from ehms.site.site import Site
from ehms.units import figure

# From this share on, the gap is stated in money too.
_SMALL_GAP = 0.005


def _cell(site: Site, step: Step, asset: str, name: str) -> str:
    values, machine = {**step.expected.get(asset, {}), **step.setpoints.get(asset, {})}, site.assets[asset]
    if (
        isinstance(machine, HasPhases)
        and [name] == headline(machine)[:1]
        and (words := machine.activity(values))
    ):
        return words
    if values.get("on") is False:
        return "·"
    return "on" if values[name] is True else figure(values[name])


def _header(plan: Plan, asset: str, name: str, is_level: bool = False) -> str:
    unit = plan.units[asset].get(name, "")
    label = unit if is_level or name in ("rate", "on", "power", "output") else f"{name} {unit}"
    return f"{asset.replace('_', chr(10))}\n{label.strip()}"


def print_plan(site: Site, plan: Plan) -> None:
    assets = sorted(site.assets.values(), key=lambda asset: isinstance(asset, Unplanned))
    columns = [(asset.name, name) for asset in assets for name in headline(asset)]
    levels = [(asset.name, t.signal) for asset in assets for t in trends(asset) if t.group == "Levels"]
    limited = any(step.limit_kw is not None for step in plan.steps)

    def row_cells(step: Step) -> list[str]:
        limit = ["" if step.limit_kw is None else figure(step.limit_kw)] * limited
        head = [figure(step.price) + "*" * bool(step.filled), figure(step.power_kw), *limit]
        return head + [_cell(site, step, *column) for column in columns]

    rows = []
    for cells, group in groupby(plan.steps, row_cells):  # steps that differ only in levels share a row
        steps = list(group)
        ends = [_cell(site, steps[-1], *column) for column in levels]
        rows.append([f"{steps[0].start[5:10]} {steps[0].start[11:16]}", *cells, *ends])
    headers = ["from", f"price\n{plan.price_unit}", "power\nkW", *["limit\nkW"] * limited]
    print(f"{plan.site}: {plan.steps[0].start} to {plan.steps[-1].end}, {len(plan.steps)} steps\n")
    headers += [_header(plan, *column, column in levels) for column in (*columns, *levels)]
    print_table(headers, rows, numbers_from=1)
    print("· is off. Levels are those at the end of each row.")
    if filled := sorted({name for step in plan.steps for name in step.filled}):
        print(f"* Not known for this time, and filled in: {', '.join(filled)}.")
    print()
    if plan.tasks:
        _print_tasks(plan)
    if plan.orders:
        _print_orders(plan)
    print_summary(plan)


def _when(moment: str | None) -> str:
    return f"{moment[5:10]} {moment[11:16]}" if moment else "later"


def _print_orders(plan: Plan) -> None:
    rows = []
    for order in plan.orders:
        amount = "" if order.amount is None else f"{figure(order.amount)} {order.unit}"
        finish = _when(order.finish) + "*" * bool(order.beyond_plan and order.finish)
        rows.append(
            [order.id, order.asset, amount, str(order.priority), _when(order.due), finish, order.verdict]
        )
    print_table(["order", "for", "amount", "priority", "due", "finish", ""], rows)
    if any(order.beyond_plan and order.finish for order in plan.orders):
        print("* Beyond this plan, and estimated from the machines' ratings.\n")


def _print_tasks(plan: Plan) -> None:
    rows = []
    for task in plan.tasks:
        unit = plan.units[task.asset].get("size")
        size = f"{figure(task.size)} {unit}" if unit and task.size is not None else ""
        rows.append(
            [_when(task.start), _when(task.end), task.unit, task.name * (task.name != task.unit), size]
        )
    print_table(["start", "end", "unit", "task", "size"], rows)


def _quality(plan: Plan) -> str:
    """Where earnings offset the costs, a share of what is left says little."""
    if plan.gap is None or plan.bound is None:
        return "not proven near the cheapest"
    money = f", or {plan.cost - plan.bound:,.2f} {plan.currency}," * (plan.gap >= _SMALL_GAP)
    return f"at most {plan.gap:.2%}{money} above the cheapest"


def print_summary(plan: Plan) -> None:
    parts = ", ".join(f"{name} {amount:z,.2f}" for name, amount in plan.breakdown.items())
    print(f"Cost     {plan.cost:,.2f} {plan.currency} ({parts})")
    print(f"Energy   {plan.energy_kwh:,.0f} kWh, peak {figure(plan.peak_kw)} kW")
    print(f"Checked  verified against the physics; {_quality(plan)} ({plan.solver}, {plan.seconds:.1f} s)")
    advised = {(why.name, why.rank) for why in plan.explanations if why.changes}
    left = [short for short in plan.shortfalls if short.priced and (short.name, short.rank) not in advised]
    for is_surplus, work, key in ((False, "made", "final"), (True, "emptied", "final_max")):
        stocks = [stock for stock in left if stock.is_surplus == is_surplus]
        if amounts := ", ".join(f"{figure(stock.amount)} {stock.unit} of {stock.name}" for stock in stocks):
            advice = f"To insist on a level, write its '{key}'"
            print(f"Later    left to be {work} after this plan: {amounts}. {advice}")
    for shortfall in (missed := [short for short in plan.shortfalls if short not in left]):
        print(f"MISSED   {shortfall}")
    if plan.unproven_ranks:
        ranks = " and ".join(plan.unproven_ranks)
        print(f"Note     the shortfall in {ranks} is not proven least; a longer --time-limit may lower it")
    for explanation in plan.explanations:
        if any((short.name, short.rank) == (explanation.name, explanation.rank) for short in missed):
            print(f"Why      {explanation.name}: {explanation.text}")


def as_csv(plan: Plan) -> str:
    rows, text = plan.table(), io.StringIO()
    writer = csv.DictWriter(text, rows[0])
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
