"""Reads YAML, keeping dates and numbers such as 007 as text, and rewords the parser's errors plainly."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import RoundTripConstructor
from ruamel.yaml.error import MarkedYAMLError, ReusedAnchorWarning, YAMLError

from ehms.errors import InputError

BLANK = object()
"""The value of a key with nothing after it. Unlike an explicit 'null', that is a mistake."""

_CAUSES = {
    "'\\t'": "a tab; indent with spaces",
    "another document": "'---' begins a second document; a site file has one",
    "mapping values are not allowed": "a ': ' in the wrong place; check the indentation, or quote the value",
}


class _AsTyped(RoundTripConstructor):
    def text(self, node: Any) -> Any:
        return node.value

    def whole_number(self, node: Any) -> Any:
        """A name or a password such as 007 keeps its zeros."""
        return int(node.value) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", node.value) else node.value

    def construct_mapping(self, node: Any, *args: Any, **options: Any) -> Any:
        """A key such as 1.10 or 12E3 may be an id, so it keeps its digits."""
        for key, _ in node.value if node.id == "mapping" else ():
            if key.id == "scalar" and re.fullmatch(r"[0-9]+(\.[0-9]+|[eE]-?[0-9]+)", key.value):
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, *args, **options)

    def nothing(self, node: Any) -> Any:
        return None if node.value else BLANK

    def sequence(self, node: Any) -> Iterator[Any]:
        """Refuses [19,5, 16,2], which YAML takes for four numbers."""
        tight = {
            before.end_mark.index + 1 == after.start_mark.index
            for before, after in zip(node.value, node.value[1:], strict=False)
            if before.end_mark.line == after.start_mark.line
            and isinstance(after.value, str)
            and after.value[:1].isdecimal()
        }
        if len(tight) == 2:
            cause = "write decimals with a point, and a space after each comma of a list"
            raise MarkedYAMLError(problem=cause, problem_mark=node.start_mark)
        return self.construct_yaml_seq(node)


for _tag, _construct in {
    "timestamp": _AsTyped.text,
    "int": _AsTyped.whole_number,
    "null": _AsTyped.nothing,
    "seq": _AsTyped.sequence,
}.items():
    _AsTyped.add_constructor(f"tag:yaml.org,2002:{_tag}", _construct)


def load_yaml(text: str, source: str) -> Any:
    # The parser's time grows with the square of the depth.
    if deep := re.search(r"(?:[\[{][^\[\]{}]*+){100}|(?:- +){100}", text):
        raise InputError(f"{source}:{text.count(chr(10), 0, deep.start()) + 1}: too deeply nested")
    yaml = YAML()
    yaml.Constructor = _AsTyped
    try:
        with warnings.catch_warnings(action="error", category=ReusedAnchorWarning):
            return yaml.load(text.replace("\u00a0", " "))
    except ReusedAnchorWarning as error:
        first, second = re.findall(r'", line (\d+), column', str(error))[:2]
        raise InputError(
            f"{source}:{second}: this anchor is already set on line {first}; rename one"
        ) from None
    except MarkedYAMLError as error:
        line, cause = _explain(error)
        raise InputError(f"{source}:{line}: not valid YAML: {cause}") from None
    except (YAMLError, ValueError, TypeError, KeyError, AssertionError, RecursionError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).partition(chr(10))[0]}") from None


def _explain(error: MarkedYAMLError) -> tuple[int, str]:
    line, cause = (error.problem_mark or error.context_mark).line + 1, " ".join(str(error.problem).split())
    if plain := next((plain for sign, plain in _CAUSES.items() if sign in cause), None):
        return line, plain
    if "duplicate key" in cause:
        return line, f"the key {cause.split('duplicate key ')[1].split(' with ')[0]} is given twice"
    if not (error.context and error.context_mark):
        return line, cause
    begins = error.context_mark.line + 1
    if "expected ':'" in cause:
        return begins, "expected 'key: value', with a space after the colon"
    if "expected <block end>" in cause and begins < line:
        return line, f"this does not fit the block that begins on line {begins}; check its indentation"
    return line, f"{cause}, {error.context} that begins on line {begins}"
