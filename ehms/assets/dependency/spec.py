from typing import Annotated, Self

from pydantic import Field, model_validator

from ehms.assets.dependency.physics import Dependency, Exclusive, Interlocked, Parallel, Sequential
from ehms.assets.switching.physics import Machine
from ehms.errors import InputError
from ehms.spec.base import Name, Spec, SpecError, at
from ehms.spec.context import Context
from ehms.spec.fields import PositiveSeconds

Pair = Annotated[list[Name], Field(min_length=2, max_length=2)]
Group = Annotated[list[Name], Field(min_length=2)]
_SORTS = ("sequential", "interlocked", "parallel", "exclusive")


class DependencySpec(Spec):
    """Give one of sequential, interlocked, parallel and exclusive."""

    sequential: Pair | None = None
    """Each run of the second follows a finished run of the first."""
    equal_counts: bool = False
    """With `sequential`: every run of the first must be followed by one of the second."""
    interlocked: Pair | None = None
    """The second starts exactly `gap` after each start of the first, and at no other time."""
    gap: PositiveSeconds | None = None
    parallel: Group | None = None
    """All run together."""
    exclusive: Group | None = None
    """At most one runs at a time."""

    @model_validator(mode="after")
    def _one_sort(self) -> Self:
        if sum(getattr(self, sort) is not None for sort in _SORTS) != 1:
            raise InputError(f"give exactly one of {', '.join(_SORTS)}; start each dependency with '-'")
        if self.equal_counts and self.sequential is None:
            raise SpecError("has a meaning only with 'sequential'", "equal_counts")
        if self.gap is not None and self.interlocked is None:
            raise SpecError("has a meaning only with 'interlocked'", "gap")
        return self


def build(position: int, spec: DependencySpec, context: Context) -> Dependency:
    sort = next(sort for sort in _SORTS if getattr(spec, sort) is not None)
    machines: list[Machine] = []
    for index, name in enumerate(getattr(spec, sort)):
        with at(sort, index):
            if (machine := context.find(name, Machine)) in machines:  # type: ignore[type-abstract]
                raise InputError(f"'{name}' is listed twice")
            machines.append(machine)
    if sort == "sequential":
        return Sequential(machines, spec.equal_counts)
    if sort != "interlocked":
        return Parallel(machines) if sort == "parallel" else Exclusive(machines)
    if spec.gap is None:
        raise InputError("'interlocked' needs a 'gap', such as '30 min'")
    if abs(spec.gap / context.step - round(spec.gap / context.step)) > 1e-9:
        raise SpecError(f"must be a whole number of steps, which are {context.step / 60:g} min long", "gap")
    return Interlocked(machines, spec.gap)
