"""What an asset remembers from one plan to the next."""

from collections.abc import Iterator
from functools import cache
from types import UnionType
from typing import Any, Self, Union, get_args, get_origin, get_type_hints

from pydantic import BaseModel, ConfigDict

from ehms.series.clock import Instant


class State(BaseModel):
    """It is stored in the history, so a field that is added later needs a default.

    Annotate each moment as `Instant` or as `CalendarTime`, also inside tuples, dictionaries and other states.
    """

    model_config = ConfigDict(frozen=True)

    def shifted(self, seconds: float) -> Self:
        """The same state on a clock that has jumped by so many seconds: every `Instant` moves with it."""
        hints = field_types(type(self))
        return self.model_copy(update={name: _shifted(value, hints[name], seconds) for name, value in self})


@cache
def field_types(holder: type) -> dict[str, Any]:
    return get_type_hints(holder, include_extras=True)


def without_none(hint: Any) -> Any:
    """`X` for `X | None`."""
    is_union = get_origin(hint) in (Union, UnionType)
    return next(option for option in get_args(hint) if option is not type(None)) if is_union else hint


def typed_items(items: tuple[Any, ...] | list[Any], hint: Any) -> Iterator[tuple[Any, Any]]:
    """Each item of a list, a tuple or a named tuple, with its annotation."""
    hints = tuple(field_types(type(items)).values()) if hasattr(items, "_fields") else get_args(hint)
    is_uniform = len(hints) != len(items) or Ellipsis in hints
    return zip(items, (hints or (Any,))[:1] * len(items) if is_uniform else hints, strict=True)


def _shifted(value: Any, hint: Any, seconds: float) -> Any:
    hint = without_none(hint)
    if isinstance(value, State):
        return value.shifted(seconds)
    if isinstance(value, dict):
        return {key: _shifted(item, (get_args(hint) or [Any])[-1], seconds) for key, item in value.items()}
    if isinstance(value, tuple | list):
        items = (_shifted(item, item_hint, seconds) for item, item_hint in typed_items(value, hint))
        return getattr(type(value), "_make", type(value))(items)
    # None and 0 both stand for "never".
    return value + seconds if hint == Instant and value else value
