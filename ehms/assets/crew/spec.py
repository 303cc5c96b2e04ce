from typing import Annotated

from pydantic import Field

from ehms.assets.crew.physics import Crew
from ehms.errors import InputError
from ehms.plugin.context import Context
from ehms.plugin.registry import Kind
from ehms.spec.base import Spec, at
from ehms.spec.fields import EITHER, LONG, SHORT, Count


class CrewSpec(Spec):
    """People who can work any process that names this crew."""

    people: Annotated[
        Annotated[Count, SHORT] | Annotated[dict[str, Count], Field(min_length=1), LONG], EITHER
    ]
    """How many there are: always, or per shift or window. Shifts that overlap add up."""


def build(name: str, spec: CrewSpec, context: Context) -> Crew:
    shifts = []
    for when, people in (spec.people if isinstance(spec.people, dict) else {"mon-sun": spec.people}).items():
        with at("people", when):
            shifts.append((context.windows([when]), people))
    return Crew(name, shifts, context.zone)


def people_needed(crews: dict[str, int], context: Context) -> dict[str, float]:
    for name, people in crews.items():
        with at("crew", name):
            most = sum(count for _, count in context.find(name, Crew).shifts)
            if people > most:
                raise InputError(f"needs {people} people, but all shifts of '{name}' together have {most}")
    return {name: float(people) for name, people in crews.items()}


KIND = Kind(CrewSpec, build, order=30)
