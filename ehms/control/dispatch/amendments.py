"""Amends a plan that events have overtaken, until the next one comes. That may take a minute, or fail."""

from collections.abc import Iterator

from ehms.control.dispatch.availability import Availability
from ehms.control.dispatch.fallback import Adopted
from ehms.control.dispatch.guard.guard import Guard
from ehms.control.dispatch.trial import offends, stopped
from ehms.domain.limit import Limit
from ehms.domain.snapshot import Snapshot
from ehms.domain.soft_constraint import Rank
from ehms.planning.plan import Plan, Values
from ehms.plugin.capabilities import CanBeStopped, HasRate, Switchable, TimesItsRuns, WorksInLots
from ehms.series.clock import Instant

# A share of a machine's highest rate. A smaller difference is a remainder of rounding.
_RATE_TOLERANCE = 2e-5


class PlanAmendments:
    def __init__(self, availability: Availability, guard: Guard) -> None:
        self.availability, self.guard = availability, guard
        self.site, self.estimator = availability.site, availability.estimator
        self._stoppable = self.site.having(CanBeStopped)
        self._rated = {
            name: machine for name, machine in self.site.having(HasRate).items() if machine.has_ramp
        }

    def changes(self, now: Instant, plan: Plan, served: Values, withheld: set[str], until: Instant) -> Values:
        """The setpoints that replace the plan's."""
        snapshot = self.estimator.snapshot()
        # A machine that refuses is still sent setpoints, and follows them the moment that it is back.
        exempt = withheld | (self.availability.held(until) - self.availability.dispatcher.refusals.keys())
        changes = self._owed(now, snapshot, plan, served, exempt)
        held_off = self.availability.held_off(until) if withheld else set()
        for name, asset in self._stoppable.items():
            if name in withheld and name in held_off:
                changes[name] = stopped(asset, snapshot)
        found, soon = Values(), min(until, now + self.site.control.lateness)
        for name, values in changes.items():
            kept = exempt | changes.keys()
            tries = ({name: values, **stops} for stops in self._stops_around(now, snapshot, name, kept))
            found |= next((t for t in tries if not offends(self.estimator, {**served, **found}, t, soon)), {})
        return found

    def _stops_around(self, now: Instant, snapshot: Snapshot, name: str, kept: set[str]) -> Iterator[Values]:
        """No stop at first. Then those of the machines that share a store with this one, and so on.

        A change that breaks a hard rule even then, such as by emptying a store, is left out.
        """
        stops, assets = Values(), self.site.assets
        while True:
            yield stops
            stores = {s for n in (name, *stops) for s in (*assets[n].most_made, *assets[n].most_taken)}
            nearby = {
                other: stopped(machine, snapshot)
                for other, machine in self._stoppable.items()
                if other not in (*kept, *stops)
                and stores & {*machine.most_made, *machine.most_taken}
                and not (
                    isinstance(machine, TimesItsRuns)
                    and machine.is_on(snapshot)
                    and machine.cut_short_at(snapshot, now)
                )
            }
            if not nearby:
                return
            stops = {**stops, **nearby}

    def _owed(self, now: Instant, snapshot: Snapshot, plan: Plan, served: Values, exempt: set[str]) -> Values:
        """A machine that switched late, or by itself, finishes its minimum run or rest."""
        sent, owed = self.availability.dispatcher.last_sent(), Values()
        for name, machine in self.estimator.switchings.machines.items():
            if name in exempt or served[name]["on"] == (is_on := machine.is_on(snapshot)):
                continue
            rule = machine.cut_short_at(snapshot, now)
            if rule is None or rule.key in plan.accepted_misses:
                continue
            # The state lags a tick behind the report of a stop.
            runs = name in self.estimator.switchings.pending or self.estimator.known().get((name, "on"))
            if is_on and runs and sent.get(name, {}).get("on"):
                owed[name] = sent[name]
            elif not is_on and name in self._stoppable and name not in self.guard.cuts:
                owed[name] = stopped(self._stoppable[name], snapshot)
        return owed

    def within_ramps(self, plan: Plan, values: Values, in_force: Values, until: Instant) -> Values:
        """A machine that was held back, or is behind its plan, catches up no faster than its ramp allows."""
        if not self._rated:
            return values
        snapshot, ramped = self.estimator.snapshot(), values
        for name, machine in self._rated.items():
            # The setpoint in force may always stay, or a starved machine would be set lower at each tick.
            reach = [*machine.rates_in_reach(snapshot), *filter(None, [in_force.get(name, {}).get("rate")])]
            rate = min(max(values[name]["rate"], min(reach)), max(reach))
            if (
                not values[name]["on"]
                or abs(rate - values[name]["rate"]) <= _RATE_TOLERANCE * machine.rate.high
            ):
                continue
            is_meant = rate > values[name]["rate"] and any(
                (miss.name, miss.rank) == (name, Rank.COMMITMENTS) for miss in plan.shortfalls
            )
            change = {name: {**values[name], "rate": rate}}
            if not is_meant and not offends(self.estimator, ramped, change, until):
                ramped = {**ramped, **change}
        return ramped

    def premature_stops(self, now: Instant, plan: Plan, served: Values, until: Instant) -> set[str]:
        """The machines that their PLCs have started since the plan was made, and that owe a minimum run.

        They are left to their PLCs until a plan knows of that.
        """
        dispatcher, known = self.availability.dispatcher, self.estimator.known()
        machines = self.estimator.switchings.machines
        if not (running := [name for name in machines if known.get((name, "on")) and not served[name]["on"]]):
            return set()
        snapshot, sent, owing = self.estimator.snapshot(), dispatcher.in_force(now), set()
        for name in set(running) - self.availability.held(until):
            machine = machines[name]
            is_own_start = name not in sent or (
                not sent[name]["on"] and (machine.switched_at(snapshot) or 0) > dispatcher.since(name, "on")
            )
            rule = is_own_start and machine.is_on(snapshot) and machine.cut_short_at(snapshot, now)
            if rule and rule.key not in plan.accepted_misses:
                owing.add(name)
        return owing

    def premature_starts(
        self, now: Instant, adopted: Adopted, served: Values, limits: list[Limit]
    ) -> set[str]:
        """A start cannot be taken back, so none is made on a plan that passes a limit new to it.

        Nor does such a plan take an asset over from its PLC, unless the guard can cut that asset.
        """
        plan = adopted.plan
        is_outdated = any(
            step.power_kw > limit.limit_kw and hours
            for limit in set(limits) - set(adopted.limits)
            for step, hours in zip(
                plan.steps, plan.grid.hours_within(max(limit.start, now), limit.end), strict=True
            )
        )
        if not is_outdated:
            return set()
        snapshot, sent = self.estimator.snapshot(), self.availability.dispatcher.in_force(now)
        starts = set()
        for asset in self.site.commanded:
            values = served[asset.name]
            if isinstance(asset, WorksInLots):
                is_start = any(values[key] != value for key, value in asset.at_rest(snapshot).items())
            else:
                is_start = isinstance(asset, Switchable) and bool(values["on"]) and not asset.is_on(snapshot)
            is_takeover = asset.name not in sent and asset.name not in self.guard.spec.shed
            if is_takeover or (is_start and values != sent.get(asset.name)):
                starts.add(asset.name)
        return starts
