"""Finds the few rules behind a shortfall, by planning again with each of them relaxed.

It works on the site file's own keys, so that the answer is in the user's words, and on any solver.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank
from ehms.errors import InputError
from ehms.milp.deadline import Deadline
from ehms.milp.solvers import Effort, highs
from ehms.planning.explain.relaxations import RuleRelaxation, rule_relaxations
from ehms.planning.formulate import formulate_site
from ehms.planning.plan import Explanation, Plan
from ehms.plugin.capabilities import HasRate, Resource
from ehms.site.loading import recorded_site
from ehms.site.site import Site

# A relaxation helps if it takes at least this share off the shortfall.
_HELPS = 0.02
_NONE = 1e-6
_HALVINGS = 9
_MOST_RULES = 4
# The shortfall that stands for an infeasible model.
_IMPOSSIBLE = 1e9

Relaxed = Mapping[RuleRelaxation, float]


@dataclass
class _Trials:
    site: Site
    snapshot: Snapshot
    missed: set[tuple[str, str]]
    """The assets and ranks of the plan's shortfalls. Nothing else may be missed."""
    deadline: Deadline
    whole: bool = False
    """Whether trials solve the MILP. They solve its faster LP relaxation if that shows the shortfall too."""

    def build(self, relaxed: Relaxed) -> tuple[Site, Snapshot]:
        record: dict[str, Any] = deepcopy(self.site.to_record())
        record["feeder"] = None  # linearising it again and again would take too long
        limits, overrides = list(self.snapshot.limits), list[Any](self.snapshot.overrides)
        for relaxation, share in relaxed.items():
            (*parents, key), written = relaxation.place, relaxation.relaxed(share)
            if parents == ["limits"]:
                limits[int(key)] = replace(limits[int(key)], limit_kw=float(str(written).split()[0]))
            elif parents == ["overrides"]:
                overrides[int(key)] = None
            else:
                node: Any = record
                for parent in parents:
                    node = node[parent]
                node[key] = written
                if written is None and isinstance(node, dict):
                    del node[key]
        record["dependencies"] = list(filter(None, record.get("dependencies", ())))
        changes = {"limits": tuple(limits), "overrides": tuple(filter(None, overrides)), "previous": {}}
        return recorded_site(record), replace(self.snapshot, margin=0.0, **changes)  # type: ignore[arg-type]

    def shortfall(self, relaxed: Relaxed, of: tuple[str, str], hours_of: str | None = None) -> float:
        """The least amount of the shortfall `of`, under relaxed rules.

        With `hours_of`, it is instead the fewest hours at full rate in which that process avoids it.
        """
        try:
            site, snapshot = self.build(relaxed)
        except InputError:  # relaxed this far, the rule contradicts another
            return _IMPOSSIBLE
        formulation = formulate_site(site, snapshot)
        problem, cost = formulation.problem, np.zeros(len(formulation.problem.cost))
        for slack in formulation.model.slacks:
            columns = formulation.columns(slack.variable)
            subject = (slack.constraint.asset, str(slack.constraint.rank))
            if subject == of and not hours_of:
                cost[columns] = slack.weights
            elif subject == of or (subject not in self.missed and self._outranks(slack.constraint.rank, of)):
                problem = problem.fixing(columns, np.zeros(len(columns)))
        if hours_of and isinstance(process := site.assets[hours_of], HasRate):
            rate = formulation.columns(formulation.model.setpoints[hours_of]["rate"])
            cost[rate] = snapshot.grid.hours / process.rate.high
        problem = problem.minimising(cost)
        effort = Effort(min(self.deadline.left, 2), 0.005)
        x = highs.solve(problem if self.whole else problem.relaxed(), effort).x
        return _IMPOSSIBLE if x is None else problem.objective(x)

    def _outranks(self, rank: Rank, of: tuple[str, str]) -> bool:
        return bool(of[1]) and self.site.ranks.index(rank) <= self.site.ranks.index(Rank(of[1]))


def explain(site: Site, snapshot: Snapshot, plan: Plan | None, seconds: float = 10.0) -> list[Explanation]:
    """An explanation for each asset and rank with a shortfall; without a plan, one for the whole site."""
    missed = list(dict.fromkeys((s.name, s.rank) for s in plan.shortfalls)) if plan else [(site.name, "")]
    deadline, found = Deadline(seconds), []
    for index, of in enumerate(missed):
        trials = _Trials(site, snapshot, set(missed), deadline.share(1 / min(len(missed) - index, 2)))
        if explanation := _explain(trials, of):
            found.append(explanation)
    return found


def _explain(trials: _Trials, of: tuple[str, str]) -> Explanation | None:
    if (before := trials.shortfall({}, of)) <= _NONE:
        trials.whole = True
        if (before := trials.shortfall({}, of)) <= _NONE:
            return _outranked(trials, of)
    near = _nearness(trials.site, of[0])
    ways = sorted(
        rule_relaxations(trials.site, trials.snapshot),
        key=lambda way: near.get(way.asset or of[0], len(near)),
    )
    left = {way: trials.shortfall({way: 1}, of) for way in ways if trials.deadline.share(0.5).left > 0.1}
    helping = sorted((way for way in left if left[way] < before * (1 - _HELPS)), key=left.__getitem__)
    # Asking for less always helps, and so says nothing of the cause.
    if not any(way.asset != of[0] or way.factor > 1 or not way.number for way in helping):
        others = [
            way for way in left if (way not in helping and left[way] < _IMPOSSIBLE) or before == _IMPOSSIBLE
        ]
        together = _fewest(trials, list({way.place: way for way in others[::-1]}.values()), of)
    else:
        together = []
    if not helping and not together:
        return None
    curing = [way for way in helping if left[way] <= _NONE]
    chosen = (curing or helping)[:_MOST_RULES]
    changes = sorted(
        (_least_change(trials, way, of, left[way]) for way in chosen), key=lambda change: change[0]
    )
    rules = list(dict.fromkeys(f"{way.label} ({way.written})" for way in (*chosen, *together)))
    remedies = [text for _, text in changes]
    if together:
        remedies.append(f"ease {_listed([way.label for way in together])} together")
    times = filter(None, (_time_needed(trials, way, of) for way in curing))
    cause = next(times, f"it comes from {_listed(rules)}")
    how_far = "" if curing or together else " in part"
    text = f"{cause}. It helps{how_far} to {', or to '.join(remedies[:3])}."
    return Explanation(name=of[0], rank=of[1], rules=rules, changes=remedies, text=text[0].upper() + text[1:])


def _outranked(trials: _Trials, of: tuple[str, str]) -> Explanation | None:
    """Explains a shortfall that could be avoided, but only by making another one larger."""
    if not (others := sorted({name for name, _ in trials.missed - {of}})):
        return None
    text = f"It gives way to the shortfall of {_listed(others)}, which ranks at least as high."
    return Explanation(name=of[0], rank=of[1], rules=[], changes=[], text=text)


def _fewest(trials: _Trials, ways: list[RuleRelaxation], of: tuple[str, str]) -> list[RuleRelaxation]:
    """A minimal set of relaxations that ends the shortfall, found by a deletion filter."""
    kept = dict.fromkeys(ways, 1.0)
    if trials.shortfall(kept, of) > _NONE:
        return []
    for way in ways:
        if not trials.deadline.left:
            return []
        if trials.shortfall(rest := {other: 1.0 for other in kept if other != way}, of) <= _NONE:
            kept = rest
    return list(kept)


def _least_change(
    trials: _Trials, way: RuleRelaxation, of: tuple[str, str], reached: float
) -> tuple[float, str]:
    """The least change that does as well as the full relaxation, by bisection: its relative size and text."""
    if way.number is None:
        return 0.5, f"{'widen' if 'window' in way.label else 'lift'} {way.label}"
    fails, works = 0.0, 1.0
    for _ in range(_HALVINGS + 6 * (way.factor > 10)):
        middle = (fails + works) / 2
        if trials.deadline.left:
            enough = trials.shortfall({way: middle}, of) <= reached + _NONE
            fails, works = (fails, middle) if enough else (middle, works)
    return works * abs(way.factor - 1), f"change {way.label} from {way.written} to {way.relaxed(works)}"


def _time_needed(trials: _Trials, way: RuleRelaxation, of: tuple[str, str]) -> str | None:
    process, snapshot = trials.site.assets.get(way.asset or ""), trials.snapshot
    if way.place[-1] not in ("window", "schedule") or not isinstance(process, HasRate):
        return None
    allowed = float(process.may_run(snapshot.grid) @ snapshot.grid.hours)
    if not allowed < (needed := trials.shortfall({way: 1}, of, hours_of=process.name)) < _IMPOSSIBLE:
        return None
    fed = _nearness(trials.site, process.name, downstream_only=True)
    amounts = [
        f"{amount:.4g} {store.unit} of {store.name}"
        for store in map(trials.site.assets.get, fed)
        if isinstance(store, Resource)
        for deadline, amount in store.amounts_due(snapshot)
        if deadline <= snapshot.grid.end
    ]
    needs = f"{_listed(amounts) or 'the plan'} needs {needed:.3g} h of {process.name} time"
    return f"{needs}; its {way.place[-1]} allows {allowed:.3g} h"


def _nearness(site: Site, name: str, downstream_only: bool = False) -> dict[str, int]:
    """For each asset that flows link to this one, in how many links."""
    links = [(asset.name, store) for asset in site.assets.values() for store in asset.most_made]
    links += [(store, asset.name) for asset in site.assets.values() for store in asset.most_taken]
    links += [] if downstream_only else [link[::-1] for link in links]
    near = {name: 0}
    while reached := {to: near[source] + 1 for source, to in links if source in near and to not in near}:
        near.update(reached)
    return near


def _listed(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)
