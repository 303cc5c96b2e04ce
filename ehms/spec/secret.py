"""A password or token, which the site file only points to."""

import os
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from ehms.errors import InputError
from ehms.spec.base import Spec
from ehms.text import read_text


def located(name: str, folder: Path) -> Path:
    """A file that the site file names. `$CREDENTIALS_DIRECTORY` and other variables are filled in."""
    return folder / os.path.expandvars(name)


class Secret(Spec):
    """Give one of env and file."""

    env: str | None = None
    """The environment variable that holds the secret."""
    file: str | None = None
    """The file that holds the secret."""

    @model_validator(mode="before")
    @classmethod
    def _never_in_the_clear(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise InputError(
                "must not stand in the site file, which is recorded; write {env: NAME} or {file: PATH}"
            )
        return data

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.env is None) == (self.file is None):
            raise InputError("give either 'env' or 'file'")
        return self

    def reveal(self, folder: Path) -> str:
        secret = (
            os.environ.get(self.env) if self.env else read_text(located(str(self.file), folder)).strip("\n")
        )
        if not secret:
            raise InputError(
                f"the environment variable {self.env} is not set" if self.env else f"{self.file} is empty"
            )
        return secret
