"""Finds the few rules behind a shortfall, by planning again with each of them relaxed.

It works on the site file's own keys, so that the answer is in the user's words, and on any solver. Quick
estimates find the candidates. A change is advised only once a verified plan with it has done better.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ehms.domain.snapshot import Snapshot
from ehms.feeder.physics import FEEDER
from ehms.milp.deadline import Deadline
from ehms.planning.explain.relaxations import RuleRelaxation, rule_relaxations
from ehms.planning.explain.trials import HELPS, IMPOSSIBLE, NONE, Method, Outcome, Trials
from ehms.planning.plan import Explanation, Plan
from ehms.plugin.capabilities import HasRate, Resource
from ehms.site.site import Site

_MOST_HALVINGS = 20
_MOST_RULES = 4
# A figure that must fall to less than this share of itself is as good as dropped, and is no advice.
_LEAST_KEPT = 0.01
# The share of the time in which candidates are sought. The rest is for trying them.
_SEARCH_TIME = 0.4


@dataclass(frozen=True)
class _Remedy:
    ways: list[RuleRelaxation]
    share: float
    outcome: Outcome

    @property
    def size(self) -> float:
        """Relative to what is written. A rule that is dropped counts as a change by half."""
        return sum(self.share * abs(way.factor - 1) if way.number else 0.5 for way in self.ways)

    def __str__(self) -> str:
        way, *others = self.ways
        if others:
            named = [way.label + f" to {way.relaxed(self.share)}" * bool(way.number) for way in self.ways]
            return f"ease {_listed(named)} together"
        if way.number is None:
            return f"{'widen' if 'window' in way.label else 'lift'} {way.label}"
        return f"change {way.label} from {way.written} to {way.relaxed(self.share)}"


def explain(site: Site, snapshot: Snapshot, plan: Plan | None, seconds: float = 10.0) -> list[Explanation]:
    """An explanation for each asset and rank with a shortfall; without a plan, one for the whole site."""
    missed = list(dict.fromkeys((s.name, s.rank) for s in plan.shortfalls)) if plan else [(site.name, "")]
    deadline, found = Deadline(seconds), []
    for index, of in enumerate(missed):
        trials = Trials(site, snapshot, plan, of, deadline.share(1 / min(len(missed) - index, 2)))
        if explanation := _left_for_later(trials, plan) or _explain(trials):
            found.append(explanation)
    return found


def _left_for_later(trials: Trials, plan: Plan | None) -> Explanation | None:
    """Explains a closing level that is within reach, but that the plan found too dear."""
    name, rank = trials.of
    missed = [short for short in plan.shortfalls if (short.name, short.rank) == trials.of] if plan else []
    if not (plan and missed and all(short.priced for short in missed)) or trials.estimate({}) > NONE:
        return None
    unit, (work, key) = missed[0].unit, ("empty", "final_max") if missed[0].is_surplus else ("make", "final")
    text = (
        f"The plan found no way to {work} the rest for less than {plan.stock_prices[name]:.3g} "
        f"{plan.currency}/{unit}, and leaves it for later. To insist on a level, give {name} a '{key}'."
    )
    return Explanation(name=name, rank=rank, rules=[], changes=[], text=text)


def _explain(trials: Trials) -> Explanation | None:
    # The quickest method that shows the shortfall is used.
    for trials.method in Method:
        if trials.method is Method.PLAN and FEEDER not in trials.site.assets:
            return _outranked(trials)
        if (before := trials.estimate({})) > NONE:
            break
    if trials.missed and before == IMPOSSIBLE:  # the solver ran out of time, as there is a plan
        trials.method = Method.PLAN
        before = trials.estimate({})
    if not (remedies := _remedies(trials, before)):
        return _outranked(trials) if trials.method is Method.PLAN and trials.deadline.left else None
    ways = [way for remedy in remedies for way in remedy.ways]
    rules = list(dict.fromkeys(f"{way.label} ({way.written})" for way in ways))
    curing = [way for remedy in remedies if not remedy.outcome.total for way in remedy.ways]
    cause = next(
        filter(None, (_time_needed(trials, way) for way in curing)), f"it comes from {_listed(rules)}"
    )
    advice = [f"{r}{f' (which leaves {r.outcome.worst})' * bool(r.outcome.total)}" for r in remedies]
    text = f"{cause}. It helps{'' if curing else ' in part'} to {', or to '.join(advice[:3])}."
    name, rank = trials.of
    changes = list(map(str, remedies))
    return Explanation(name=name, rank=rank, rules=rules, changes=changes, text=text[0].upper() + text[1:])


def _remedies(trials: Trials, before: float) -> list[_Remedy]:
    """The changes that were tried and helped. Those that end the shortfall displace those that do not."""
    name, searching = trials.of[0], trials.deadline.share(_SEARCH_TIME)
    near = _nearness(trials.site, name)
    if trials.method is Method.PLAN:
        near[FEEDER] = -1
    ways = sorted(
        (
            way
            for way in rule_relaxations(trials.site, trials.snapshot)
            if way.asset != FEEDER or trials.method is Method.PLAN
        ),
        key=lambda way: near.get(way.asset or name, len(near)),
    )
    left = dict(_fully_relaxed(trials, way) for way in ways if searching.left)
    helping = sorted((way for way in left if left[way] < before * (1 - HELPS)), key=left.__getitem__)
    singles: list[_Remedy] = []
    for way in helping:
        has_cure = any(not remedy.outcome.total for remedy in singles)
        if len(singles) == _MOST_RULES or (has_cure and left[way] > NONE):
            break
        # Where moving one end of a window cures, neither its other end nor dropping it is needed.
        if not any(_is_within(r.ways[0], way) and not r.outcome.total for r in singles):
            singles += filter(None, [_least_change(trials, [way], left[way])])
    singles = [remedy for remedy in singles if not remedy.outcome.total] or singles
    singles.sort(key=lambda remedy: remedy.size)
    # Asking for less always helps, and so says nothing of the cause.
    if any(way.asset != name or not way.asks_less for way in helping):
        return singles
    others = [way for way in left if (way not in helping and left[way] < IMPOSSIBLE) or before == IMPOSSIBLE]
    dropped = [way for way in others if not way.number]
    others = [way for way in others if way in dropped or not any(_is_within(way, rule) for rule in dropped)]
    together = _fewest(trials, list({way.place: way for way in others[::-1]}.values()))
    return singles + list(filter(None, [_least_change(trials, together, 0.0) if together else None]))


def _is_within(way: RuleRelaxation, rule: RuleRelaxation) -> bool:
    return way.place[: len(rule.place)] == rule.place


def _fully_relaxed(trials: Trials, way: RuleRelaxation) -> tuple[RuleRelaxation, float]:
    """The relaxation as far as the other rules allow it, and the estimate of what it leaves."""
    if (left := trials.estimate({way: 1})) == IMPOSSIBLE and way.number and trials.contradicts({way: 1}):
        way = way.up_to(_bisect(trials, [way], 0.0, lambda share: trials.contradicts({way: share}))[0])
        left = trials.estimate({way: 1})
    return way, left


def _outranked(trials: Trials) -> Explanation | None:
    """Explains a shortfall that could be avoided, but only by making another one larger."""
    if not (others := trials.outranking()):
        return None
    text = f"It gives way to the shortfall of {_listed(others)}, which ranks at least as high."
    return Explanation(name=trials.of[0], rank=trials.of[1], rules=[], changes=[], text=text)


def _fewest(trials: Trials, ways: list[RuleRelaxation]) -> list[RuleRelaxation]:
    """A minimal set of relaxations that ends the shortfall, found by a deletion filter."""
    kept = dict.fromkeys(ways, 1.0)
    if trials.estimate(kept) > NONE:
        return []
    for way in ways:
        if not trials.deadline.left:
            return []
        if trials.estimate(rest := {other: 1.0 for other in kept if other != way}) <= NONE:
            kept = rest
    return list(kept)


def _least_change(trials: Trials, ways: list[RuleRelaxation], reached: float) -> _Remedy | None:
    """The least change that does as well as the full relaxation, for which the estimate was `reached`."""

    def at(share: float) -> dict[RuleRelaxation, float]:
        return dict.fromkeys(ways, share)

    def does_as_well(share: float, total: float) -> bool:
        outcome = trials.outcome(at(share))
        return outcome is not None and outcome.total <= total * (1 + HELPS / 10) + NONE

    fails, works = _bisect(trials, ways, 0.0, lambda share: trials.estimate(at(share)) <= reached + NONE)
    if not does_as_well(works, reached):  # whole runs and steps need more than the estimate does
        if (full := trials.outcome(at(1.0))) is None:
            return None
        works = _bisect(trials, ways, fails, lambda share: does_as_well(share, full.total))[1]
    if any(0 < 1 + (way.factor - 1) * works < _LEAST_KEPT and way.number for way in ways):
        return None
    outcome = trials.outcome(at(works))
    return _Remedy(ways, works, outcome) if outcome else None


def _bisect(
    trials: Trials, ways: list[RuleRelaxation], fails: float, is_enough: Callable[[float], bool]
) -> tuple[float, float]:
    """The shares that fail and that work, once no figure of three digits lies between them."""
    works, known = 1.0, {tuple(way.relaxed(1.0) for way in ways): True}
    for _ in range(_MOST_HALVINGS):
        middle = (fails + works) / 2
        if (written := tuple(way.relaxed(middle) for way in ways)) not in known:
            if not trials.deadline.left:
                break
            known[written] = is_enough(middle)
        fails, works = (fails, middle) if known[written] else (middle, works)
    return fails, works


def _time_needed(trials: Trials, way: RuleRelaxation) -> str | None:
    process, snapshot = trials.site.assets.get(way.asset or ""), trials.snapshot
    key = next(key for key in way.place[::-1] if not isinstance(key, int))
    if key not in ("window", "schedule") or not isinstance(process, HasRate):
        return None
    allowed = float(process.may_run(snapshot.grid) @ snapshot.grid.hours)
    if not allowed < (needed := trials.estimate({way: 1}, hours_of=process.name)) < IMPOSSIBLE:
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
    return f"{needs}; its {key} allows {allowed:.3g} h"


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
