"""Checks a part of the site file against its spec, and words pydantic's complaints for plant engineers."""

import re
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ehms.errors import InputError, suggest
from ehms.sitefile.document import Document
from ehms.spec.base import KeyPath, SpecError

T = TypeVar("T", bound=BaseModel)

_MAPPING = "expected keys with values, such as {key: value}"
_CAUSES = {
    "dict_type": _MAPPING,
    "model_type": _MAPPING,
    "list_type": "expected a list, such as [a, b] or lines that start with '-'",
    "string_type": "expected text",
    "int_type": "expected a whole number",
    "int_parsing": "expected a whole number",
    "bool_type": "expected true or false",
    "bool_parsing": "expected true or false",
}


def validate(spec: type[T], data: Any, document: Document, path: KeyPath = ()) -> T:
    try:
        return spec.model_validate(data)
    except ValidationError as error:
        lines = dict.fromkeys(_describe(details, document, path) for details in error.errors())
        raise InputError("\n".join(lines)) from None


def _describe(details: ErrorDetails, document: Document, path: KeyPath) -> str:
    where, context = (*path, *details["loc"]), details.get("ctx", {})
    if details["input"] is None:
        cause = "has no value"
    elif isinstance(error := context.get("error"), InputError):
        cause, where = str(error), (*where, *(error.path if isinstance(error, SpecError) else ()))
    elif details["type"] == "missing":
        cause = f"the key '{where[-1]}' is missing"
    elif details["type"] in ("too_short", "string_too_short") and not details["input"]:
        cause = "must not be empty"
    elif details["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or [context["expected"].lower()]
        cause = f"'{details['input']}' is not possible here{suggest(details['input'], choices)}"
    elif details["type"] == "string_pattern_mismatch" and where[-1] == "currency":
        cause = f"'{details['input']}' is not a currency code of three capitals, such as EUR"
    else:
        message = details["msg"].replace(" after validation", "").replace("Input should", "must")
        cause = _CAUSES.get(details["type"], message[0].lower() + message[1:])
    return document.describe(where, cause)
