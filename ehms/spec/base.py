"""The base of every part of the site file, and errors that know their place in it."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

from ehms.errors import InputError, suggest

KeyPath: TypeAlias = tuple[str | int, ...]


class SpecError(InputError):
    """A fault at a key of the site file. The path is relative to whoever raises it."""

    def __init__(self, cause: str, *path: str | int, absolute: bool = False) -> None:
        """`absolute`: the path starts at the top of the file."""
        super().__init__(cause)
        self.path: KeyPath = path
        self.absolute = absolute


@contextmanager
def at(*path: str | int, absolute: bool = False) -> Iterator[None]:
    """Place any input error from the block under these keys."""
    try:
        yield
    except InputError as error:
        if isinstance(error, SpecError) and error.absolute:
            raise
        inner = error.path if isinstance(error, SpecError) else ()
        raise SpecError(str(error), *path, *inner, absolute=absolute) from None


class Spec(BaseModel):
    """A mapping in the site file. Unknown keys are refused; a field's docstring goes into the schema."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in known:
                    raise SpecError(f"unknown key{suggest(key, known)}", key)
        return data


def _name(written: Any) -> str:
    # Editors differ in how they encode an accent; a name must not.
    name = unicodedata.normalize("NFC", str(written))
    if isinstance(written, bool) or not isinstance(written, str | int) or not re.fullmatch(r"\w[\w-]*", name):
        raise InputError(f"'{written}' is not a name: use letters, digits, '_' and '-'")
    return name


Name = Annotated[str, BeforeValidator(_name, json_schema_input_type=str | int)]
