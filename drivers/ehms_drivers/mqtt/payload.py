"""Strict reading of JSON payloads. Each fault is an InputError with a short cause."""

import json
import math
from typing import Any

from ehms.errors import InputError
from ehms.series.clock import Instant, parse_time

MAX_BYTES = 1_000_000


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_BYTES:
        raise InputError(f"{len(payload):,} bytes is over the limit of 1 MB")


def parse(payload: bytes) -> Any:
    check_size(payload)
    try:
        written = payload.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("not UTF-8 text") from None
    # Some gateways write a bare boolean as True or TRUE, which is not JSON.
    if (word := written.strip().lower()) in ("true", "false"):
        return word == "true"
    try:
        return _DECODER.decode(written)
    except json.JSONDecodeError as error:
        raise InputError(f"not JSON at character {error.pos + 1}: {shown(written)}") from None
    except RecursionError:
        raise InputError("JSON nested too deeply") from None


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise InputError(f"the key {shown(key)} occurs twice")
        document[key] = value
    return document


def _integer(digits: str) -> int:
    if len(digits) > 100:
        raise InputError("a number has over 100 digits")
    return int(digits)


_DECODER = json.JSONDecoder(object_pairs_hook=_unique_keys, parse_int=_integer)


def shown(value: Any) -> str:
    """A value as it may appear in an alarm: short, and on one line."""
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    written = repr(value[:50]) if isinstance(value, str) else json.dumps(value)
    return written if len(written) <= 40 else f"{written[:40]}..."


class Fields:
    """A JSON object whose fields are read by type. Keys that nobody asks for are ignored."""

    def __init__(self, document: Any) -> None:
        if not isinstance(document, dict):
            raise InputError(f"expected a JSON object, not {shown(document)}")
        self._document: dict[str, Any] = document

    def __contains__(self, key: str) -> bool:
        if key in self._document:
            return True
        # Ignoring "Quality" would turn a bad sample into a good one.
        for other in self._document:
            if other.lower() == key:
                raise InputError(f"write the key {shown(other)} as '{key}'")
        return False

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise InputError(f"'{key}' is missing")
        return self._document[key]

    def given(self, key: str) -> bool:
        return key in self and self[key] is not None

    def number(self, key: str) -> float:
        value = self[key]
        if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
            raise self._not(key, "a finite number")
        return float(value)

    def boolean(self, key: str) -> bool:
        if not isinstance(value := self[key], bool):
            raise self._not(key, "true or false")
        return value

    def text(self, key: str) -> str:
        if not isinstance(value := self[key], str):
            raise self._not(key, "text")
        # JSON escapes can spell characters that a database refuses to store.
        if any(character == "\0" or "\ud800" <= character <= "\udfff" for character in value):
            raise self._not(key, "valid Unicode text")
        return value

    def identifier(self, key: str) -> str:
        value = self[key]
        if isinstance(value, str) and value.strip():
            return self.text(key)
        if type(value) is int or (type(value) is float and math.isfinite(value)):
            return str(value).removesuffix(".0")
        raise self._not(key, "a name or a number")

    def time(self, key: str) -> Instant:
        value = self[key]
        if not isinstance(value, str) or len(value) > 50 or not value.isprintable():
            raise self._not(key, "a time such as 2026-07-01T14:00+02:00")
        try:
            return parse_time(value)
        except InputError as error:
            raise InputError(f"'{key}': {error}") from None

    def items(self, key: str) -> list[Any]:
        if not isinstance(value := self[key], list):
            raise self._not(key, "a list")
        return value

    def _not(self, key: str, expected: str) -> InputError:
        return InputError(f"'{key}' must be {expected}, not {shown(self[key])}")
