import math
import re
from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ehms.assets.batch.physics import BatchPool, BatchUnit
from ehms.assets.dependency.physics import (
    AtMost,
    Dependency,
    Interlocked,
    Parallel,
    Sequential,
    StartTogether,
)
from ehms.assets.dependency.timed import Timed
from ehms.assets.parts.switching.physics import Machine
from ehms.errors import InputError, suggest
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.series.steps import Steps
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.fields import PositiveSeconds, Range, SignedRange


def _event(written: str) -> str:
    if not re.fullmatch(r"\S+ (starts|ends|runs)", text := " ".join(written.split())):
        raise InputError(f"write '{written}' as a name and 'starts', 'ends' or 'runs'")
    return text


Event = Annotated[str, AfterValidator(_event)]
Pair = Annotated[list[Name], Field(min_length=2, max_length=2)]
Group = Annotated[list[Name], Field(min_length=2)]
Members = Annotated[list[Name], Field(min_length=1)]
_SORTS = ("sequential", "interlocked", "parallel", "start_together", "exclusive", "at_most", "when")


class DependencySpec(Spec):
    """Give one of sequential, interlocked, parallel, start_together, exclusive, at_most and when."""

    sequential: Pair | None = None
    """Each run of the second follows a finished run of the first."""
    equal_counts: bool = False
    """With `sequential`: every run of the first must be followed by one of the second."""
    interlocked: Pair | None = None
    """The second starts exactly `gap` after each start of the first, and at no other time."""
    gap: PositiveSeconds | None = None
    parallel: Group | None = None
    """All run together."""
    start_together: Group | None = None
    """All start at the same moment. Each stops when it likes."""
    exclusive: Members | None = None
    """At most one is on or starting up at a time. It may list batch units; a pool stands for its units."""
    at_most: Annotated[int, Field(strict=True, ge=1)] | None = None
    """At most so many of those under `of` are on or starting up at a time."""
    of: Members | None = None
    when: Event | None = None
    """What triggers the rule, such as 'press starts'; or 'ends', or 'runs'."""
    then: Event | None = None
    """What must happen each time, written like `when`."""
    never: Event | None = None
    """Instead of `then`: what must not happen."""
    after: SignedRange | None = None
    """How long after the trigger, such as '1 .. 3 h'. Default: at the same time."""
    before: SignedRange | None = None
    """Instead of `after`."""

    @model_validator(mode="after")
    def _one_sort(self) -> Self:
        if sum(getattr(self, sort) is not None for sort in _SORTS) != 1:
            raise InputError(f"give exactly one of {', '.join(_SORTS)}; start each dependency with '-'")
        if self.equal_counts and self.sequential is None:
            raise SpecError("has a meaning only with 'sequential'", "equal_counts")
        if self.gap is not None and self.interlocked is None:
            raise SpecError("has a meaning only with 'interlocked'", "gap")
        if (self.at_most is None) != (self.of is None):
            raise InputError("'at_most' and 'of' go together, as in {at_most: 2, of: [a, b, c]}")
        for key in ("then", "never", "after", "before"):
            if getattr(self, key) is not None and self.when is None:
                raise SpecError("has a meaning only with 'when'", key)
        if self.when and (self.then is None) == (self.never is None):
            raise InputError("'when' needs either 'then' or 'never'")
        if self.after and self.before:
            raise SpecError("give either this or 'after'", "before")
        return self


def _machine(name: str, context: Context) -> Machine:
    if f"pool({name})" in context.assets or isinstance(context.assets.get(name), BatchUnit):
        raise InputError(f"'{name}' works in batches, so only 'exclusive' and 'at_most' can list it")
    return context.find(name, Machine)


def _timed(spec: DependencySpec, context: Context) -> Timed:
    key, side = "then" if spec.then else "never", "before" if spec.before else "after"
    span, machines, events = spec.before or spec.after or Range(0, 0, "h"), [], []
    for side_key in ("when", key):
        name, event = getattr(spec, side_key).split()
        with at(side_key):
            machines.append(_machine(name, context))
        events.append(event)
    with at(side):
        first, last = span.to("s")
        soonest, latest = (-last, -first) if spec.before else (first, last)
        if spec.then and math.ceil(soonest / context.step - 1e-9) > latest / context.step + 1e-9:
            raise InputError(f"holds no whole number of steps, which are {context.step / 60:g} min long")
    if machines[0] is machines[1] and events[0] == events[1] and soonest <= 0 <= latest:
        raise SpecError("is the trigger itself", key)
    name = (
        f"when {spec.when}, {key} {spec.then or spec.never} {span.low:g} .. {span.high:g} {span.unit} {side}"
    )
    return Timed(name, machines, events, (soonest, latest), key == "then", Steps(context.step, context.zone))


def _at_most(names: list[str], count: int, context: Context) -> AtMost:
    pools = [asset for asset in context.assets.values() if isinstance(asset, BatchPool)]
    units_by_name = {unit.name: [unit] for pool in pools for unit in pool.units}
    units_by_name |= {pool.entry: pool.units for pool in pools if pool.entry not in context.assets}
    members: list[Machine | BatchUnit] = []
    for index, name in enumerate(names):
        with at(index):
            if name not in context.assets and name not in units_by_name:
                known = [
                    *units_by_name,
                    *(key for key, asset in context.assets.items() if isinstance(asset, Machine)),
                ]
                raise InputError(f"there is no process or batch unit '{name}'{suggest(name, known)}")
            found: Sequence[Machine | BatchUnit] = units_by_name.get(name) or [context.find(name, Machine)]
            for twice in (member for member in found if member in members):
                raise InputError(f"'{twice.name}' is listed twice")
            members += found
    if len(members) <= count:
        raise InputError(f"must list at least {count + 1} machines or batch units, or it limits nothing")
    units = [member for member in members if isinstance(member, BatchUnit)]
    for pool in (pool for pool in pools if not set(pool.units) <= set(units)):
        for unit in set(pool.units) & set(units):
            unit.is_singled_out = True
    return AtMost([member for member in members if isinstance(member, Machine)], units, count)


def build(position: int, spec: DependencySpec, context: Context) -> Dependency:
    if spec.when:
        return _timed(spec, context)
    if members := spec.exclusive or spec.of:
        with at("exclusive" if spec.exclusive else "of"):
            return _at_most(members, spec.at_most or 1, context)
    sort = next(sort for sort in _SORTS if getattr(spec, sort) is not None)
    machines: list[Machine] = []
    for index, name in enumerate(getattr(spec, sort)):
        with at(sort, index):
            if (machine := _machine(name, context)) in machines:
                raise InputError(f"'{name}' is listed twice")
            machines.append(machine)
    if sort == "sequential":
        return Sequential(machines, spec.equal_counts)
    if sort != "interlocked":
        return Parallel(machines) if sort == "parallel" else StartTogether(machines)
    if spec.gap is None:
        raise InputError("'interlocked' needs a 'gap', such as '30 min'")
    if abs(spec.gap / context.step - round(spec.gap / context.step)) > 1e-9:
        raise SpecError(f"must be a whole number of steps, which are {context.step / 60:g} min long", "gap")
    return Interlocked(machines, spec.gap)


KIND = Kind(DependencySpec, build, order=900, named=False)
