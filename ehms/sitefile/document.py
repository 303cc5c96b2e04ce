"""The site file as YAML: plain data, and the line on which each key stands."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ehms.errors import InputError
from ehms.sitefile.yaml_text import BLANK, load_yaml
from ehms.spec.base import KeyPath

_MOST_VALUES = 200_000
_DEEPEST = 30


@dataclass
class Document:
    source: str
    data: dict[str, Any]
    lines: dict[KeyPath, int] = field(default_factory=dict)
    overrides: dict[KeyPath, str] = field(default_factory=dict)
    """For each key that was set from outside, the option that did it."""

    @classmethod
    def parse(cls, text: str, source: str) -> "Document":
        document = cls(source, {})
        data = document._plain(load_yaml(text, source), ())
        if not isinstance(data, dict):
            raise InputError(
                f"{source}: expected keys such as 'name:' and 'tariff:'; 'ehms init' writes a start"
            )
        document.data = data
        return document

    def _plain(self, node: Any, path: KeyPath) -> Any:
        if len(self.lines) > _MOST_VALUES or len(path) > _DEEPEST:
            raise InputError(
                f"{self.source}: too large or too deeply nested, once its aliases are written out"
            )
        if isinstance(node, dict | list):
            children: dict[Any, Any] = {}
            for key, child in node.items() if isinstance(node, dict) else enumerate(node):
                name = unicodedata.normalize("NFC", str(key)) if isinstance(node, dict) else key
                place = (getattr(getattr(node, "lc", None), "data", None) or {}).get(key)
                self.lines[*path, name] = place[0] + 1 if place else self.lines.get(path, 1)
                if name in children:
                    raise InputError(self.describe((*path, name), "is given twice"))
                if key is None or key is BLANK or isinstance(key, bool):
                    raise InputError(self.describe((*path, name), "as a name, this needs quotes"))
                children[name] = self._plain(child, (*path, name))
            return children if isinstance(node, dict) else list(children.values())
        if node is BLANK:
            if path and not (len(path) == 2 and path[0] == "drivers"):  # a driver may need no settings
                raise InputError(self.describe(path, f"has no value; {_advice_on_blank(path[-1])}"))
            return None
        if isinstance(node, str) and "\0" in node:
            raise InputError(self.describe(path, "holds '\\0'; put text with backslashes in single quotes"))
        if type(node).__name__ == "ScalarBoolean":  # a boolean with an anchor
            return bool(node)
        plain = next((sort for sort in (bool, int, float, str) if isinstance(node, sort)), None)
        if plain is None and node is not None:
            raise InputError(self.describe(path, "YAML tags are not used here"))
        return plain(node) if plain else None

    def override(self, assignment: str, option: str | None = None) -> None:
        """Apply "key.path=value"; the value is YAML, and null removes the key."""
        option = option or f"--set {assignment}"
        keys, equals, text = assignment.partition("=")
        if not equals or not all(keys.strip().split(".")):
            raise InputError(f"{option}: write it as key.path=value")
        try:
            value = Document("", {})._plain(load_yaml(text, ""), ())
        except InputError as error:
            raise InputError(f"{option}: {re.sub(r'^:[0-9]*:? ', '', str(error))}") from None
        keys = re.sub(r"\[(\d+)\]", r".\1", keys)  # as errors print it
        self.put(unicodedata.normalize("NFC", keys).strip().split("."), value, option)

    def put(self, keys: Sequence[str], value: Any, option: str) -> None:
        node: Any = self.data
        path: KeyPath = ()
        for depth, word in enumerate(keys, 1):
            key: str | int = word
            if isinstance(node, list) and word.isdecimal() and int(word) < len(node):
                key = int(word)
            elif not isinstance(node, dict):
                raise InputError(f"{option}: {'.'.join(keys[: depth - 1])} has no part '{word}'")
            path = (*path, key)
            absent = isinstance(node, dict) and node.get(key) is None
            if absent or depth == len(keys):
                self.overrides[path] = option
                node[key] = value if depth == len(keys) else {}
            if depth < len(keys):
                node = node[key]
            elif value is None and not (absent and path not in self.lines):
                del node[key]
            elif value is None:  # kept as null, so that a misspelt key is still refused
                self.overrides[path] = option

    def describe(self, path: Sequence[str | int], cause: str) -> str:
        """One line with the file, the line, the key and the cause."""
        node: Any = self.data
        found: KeyPath = ()
        for key in path:  # parts that the file does not have, such as the forms of a union, are passed over
            if (*found, key) in self.lines or _has(node, key):
                found, node = (*found, key), node[key] if _has(node, key) else None
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in found).lstrip(".")
        place = f"{self.source}:{self.lines[found]}" if found in self.lines else self.source
        for depth in range(len(found) + 1):
            place = self.overrides.get(found[:depth], place)
        return ": ".join(part for part in (place, keys, cause) if part)


def _advice_on_blank(key: str | int) -> str:
    if isinstance(key, str) and key[:1].isdecimal() and ":" not in key:  # {flour: 1,5} has a key "5"
        return "write decimals with a point"
    return "give one, or remove it"


def _has(node: Any, key: str | int) -> bool:
    return key in node if isinstance(node, dict) else isinstance(node, list) and key in range(len(node))
