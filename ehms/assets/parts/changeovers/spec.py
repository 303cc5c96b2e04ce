from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from ehms.assets.parts.phases.physics import Phase
from ehms.assets.parts.phases.spec import PhaseSpec
from ehms.errors import InputError, suggest
from ehms.plugin.context import Context
from ehms.spec.base import Name, SpecError, at
from ehms.spec.fields import one_or_more

_Names = Annotated[list[Name], Field(min_length=1), one_or_more(str)]


class ChangeoverSpec(PhaseSpec):
    """What it takes to change from one state to another."""

    origins: _Names | None = Field(None, alias="from")
    """One name or several. Default: any."""
    to: _Names | None = None
    """Likewise."""


def changeovers_by_pair(
    written: Sequence[ChangeoverSpec], names: Sequence[str], context: Context, standby_kw: float
) -> dict[tuple[int, int], Phase]:
    """By the numbers of the names, from 1. The first entry that fits a pair holds for it."""
    by_pair: dict[tuple[int, int], Phase] = {}
    for index, entry in enumerate(written):
        with at("changeovers", index):
            origins, targets = _numbers(entry.origins, names, "from"), _numbers(entry.to, names, "to")
            if not (pairs := {(i, j) for i in origins for j in targets if i != j}):
                raise InputError("a changeover goes from one state to another")
            if not (pairs := pairs - by_pair.keys()):
                raise InputError("is never used, since the entries before it cover its pairs; move it up")
            by_pair |= dict.fromkeys(sorted(pairs), entry.phase(context, standby_kw))
    return by_pair


def _numbers(listed: list[str] | None, names: Sequence[str], key: str) -> list[int]:
    for name in listed or ():
        if name not in names:
            raise SpecError(f"there is no state '{name}'{suggest(name, names)}", key)
    return [names.index(name) + 1 for name in listed or names]
