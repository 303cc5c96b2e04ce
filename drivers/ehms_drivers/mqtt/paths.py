"""Paths into a JSON payload, such as `values[id=Plant.Mill.kW].v` or `metrics[*].fields.kw`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ehms.errors import InputError

_STEP = re.compile(
    r'\.?(?P<key>[^.\[\]]+)|\["(?P<quoted>[^"]*)"\]|\[(?P<index>\d+|\*)\]|\[(?P<field>[^=\]]+)=(?P<equals>(?:[^\[\]]|\[[^\]]*\])*)\]'
)


@dataclass(frozen=True)
class Match:
    value: Any
    parents: tuple[Any, ...]

    def beside(self, path: "JsonPath") -> list[Any]:
        """The values at `path` in the nearest enclosing object that has any."""
        around = ([match.value for match in path.find(parent)] for parent in reversed(self.parents))
        return next(filter(None, around), [])


class JsonPath:
    def __init__(self, text: str) -> None:
        self.text = text.removeprefix("$")
        self.steps = list(_STEP.finditer(self.text))
        if "".join(step[0] for step in self.steps) != self.text:
            raise InputError(f"'{text}' is not a path such as fields.kw, values[0] or values[id=Mill.kW].v")

    def find(self, document: Any) -> list[Match]:
        found = [Match(document, ())]
        for step in self.steps:
            found = [
                Match(child, (*parent.parents, parent.value))
                for parent in found
                for child in _children(parent.value, step)
            ]
        return found


def _children(node: Any, step: re.Match[str]) -> Iterator[Any]:
    if (key := step["key"] or step["quoted"]) is not None:
        yield from [node[key]] if isinstance(node, dict) and key in node else []
    elif isinstance(node, list) and step["index"]:
        yield from node if step["index"] == "*" else node[int(step["index"]) :][:1]
    elif isinstance(node, list):
        yield from (
            item for item in node if isinstance(item, dict) and str(item.get(step["field"])) == step["equals"]
        )
