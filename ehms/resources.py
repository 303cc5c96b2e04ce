"""Where the examples and migrations are: beside the package in a checkout, inside it in a wheel."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
_ROOT = _PACKAGE.parent if (_PACKAGE.parent / "drivers" / "ehms_drivers").is_dir() else _PACKAGE / "_data"

CONFIG = _ROOT / "config"
MIGRATIONS = _ROOT / "migrations"
