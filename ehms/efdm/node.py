"""A part of an EFDM document with its path, so that each error can name its place."""

from collections.abc import Iterator
from typing import Any

from ehms.errors import InputError, suggest
from ehms.series.clock import Instant, parse_time


class Node:
    def __init__(self, value: Any, place: str = "") -> None:
        self.value, self.place = value, place

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}" if self.place else cause)

    def only(self, *keys: str) -> "Node":
        """Refuses all other keys: to ignore one could drop a constraint of the document."""
        for key in self._mapping().keys() - set(keys):
            raise self._child(key).error(
                f"is not part of EFDM 1.0, and cannot be honoured{suggest(key, keys)}"
            )
        return self

    def _mapping(self) -> dict[str, Any]:
        if not isinstance(self.value, dict):
            raise self.error("expected an object")
        return self.value

    def _child(self, key: str) -> "Node":
        return Node(self._mapping()[key], f"{self.place}.{key}".lstrip("."))

    def get(self, key: str) -> "Node | None":
        return self._child(key) if key in self._mapping() else None

    def __getitem__(self, key: str) -> "Node":
        if key not in self._mapping():
            raise self.error(f"the key '{key}' is missing")
        return self._child(key)

    def each(self, key: str, required: bool = False) -> Iterator["Node"]:
        if (node := self[key] if required else self.get(key)) is None:
            return iter(())
        if not isinstance(node.value, list) or (required and not node.value):
            raise node.error("expected a list with at least one entry")
        return (Node(item, f"{node.place}[{index}]") for index, item in enumerate(node.value))

    def number(self) -> float:
        if type(self.value) not in (int, float) or not abs(self.value) < 1e15:  # the latter also catches NaN
            raise self.error("expected a number")
        return float(self.value)

    def count(self) -> int:
        if self.number() % 1 or self.value < 0:
            raise self.error("expected a whole number from 0 up")
        return int(self.value)

    def text(self, *choices: str) -> str:
        if not isinstance(self.value, str):
            raise self.error("expected text")
        if choices and self.value not in choices:
            raise self.error(f"'{self.value}' is not possible here; EFDM 1.0 has {', '.join(choices)}")
        return self.value

    def time(self) -> Instant:
        text = self.text()
        try:
            return parse_time(text)
        except InputError as error:
            raise self.error(str(error)) from None

    def uuid(self) -> str:
        return self.only("uuid", "comment")["uuid"].text().lower()

    def amount(self, key: str, unit: str) -> float | None:
        if (node := self.get(key)) is None:
            return None
        node.only("unit", "value")["unit"].text(unit)
        return node["value"].number()

    def range(self, key: str, unit: str) -> tuple[float | None, float | None]:
        if (node := self.get(key)) is None:
            return None, None
        node.only("unit", "minValue", "maxValue")["unit"].text(unit)
        low, high = (bound.number() if (bound := node.get(end)) else None for end in ("minValue", "maxValue"))
        if low is not None and high is not None and low > high:
            raise node.error("'minValue' is more than 'maxValue'")
        return low, high

    def whole_range(self, key: str, unit: str) -> tuple[float, float]:
        self.range(key, unit)
        return self[key]["minValue"].number(), self[key]["maxValue"].number()
