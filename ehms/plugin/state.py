"""What an asset remembers from one plan to the next."""

from collections.abc import Iterator
from functools import cache
from itertools import repeat
from types import UnionType
from typing import Any, Self, Union, get_args, get_origin, get_type_hints

from pydantic import BaseModel, ConfigDict

from ehms.series.clock import CalendarTime, Instant


class State(BaseModel):
    """It is stored in the history, so a field that is added later needs a default.

    Annotate each moment as `Instant` or as `CalendarTime`, also inside tuples, dictionaries and other states.
    """

    model_config = ConfigDict(frozen=True)

    def shifted(self, seconds: float) -> Self:
        """The same state on a clock that has jumped by so many seconds: every `Instant` moves with it."""
        hints = _field_types(type(self))
        return self.model_copy(update={name: _shifted(value, hints[name], seconds) for name, value in self})


def unmarked_moments(state: State, earliest: Instant, latest: Instant) -> Iterator[str]:
    """The fields that hold a number in this span of time, and do not say that it is a moment."""

    def is_unmarked(value: Any, hint: Any) -> bool:
        if isinstance(value, State):
            return any(unmarked_moments(value, earliest, latest))
        if isinstance(value, dict | tuple | list):
            return any(is_unmarked(*item) for item in _typed_items(value, hint))
        is_marked = _without_none(hint) in (Instant, CalendarTime)
        return isinstance(value, int | float) and earliest < value < latest and not is_marked

    return (name for name, value in state if is_unmarked(value, _field_types(type(state))[name]))


def _shifted(value: Any, hint: Any, seconds: float) -> Any:
    if isinstance(value, State):
        return value.shifted(seconds)
    if isinstance(value, dict | tuple | list):
        items = (_shifted(item, item_hint, seconds) for item, item_hint in _typed_items(value, hint))
        if isinstance(value, dict):
            return dict(zip(value, items, strict=True))
        return getattr(type(value), "_make", type(value))(items)
    # None and 0 both stand for "never".
    return value + seconds if _without_none(hint) == Instant and value else value


def _typed_items(container: Any, hint: Any) -> Iterator[tuple[Any, Any]]:
    """Each value in a dictionary, a list, a tuple or a named tuple, with its annotation."""
    hints = get_args(_without_none(hint)) or (Any,)
    if isinstance(container, dict):
        return zip(container.values(), repeat(hints[-1]))
    if hasattr(container, "_fields"):
        hints = tuple(_field_types(container.__class__).values())
    is_uniform = len(hints) != len(container) or Ellipsis in hints
    return zip(container, repeat(hints[0]) if is_uniform else hints, strict=False)


def _without_none(hint: Any) -> Any:
    """`X` for `X | None`."""
    is_union = get_origin(hint) in (Union, UnionType)
    return next(option for option in get_args(hint) if option is not type(None)) if is_union else hint


@cache
def _field_types(holder: type) -> dict[str, Any]:
    return get_type_hints(holder, include_extras=True)
