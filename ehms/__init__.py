"""Energy Hub Management System. The names in `__all__` are its public API; its modules are not."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ehms.errors import InputError, NoResultError

if TYPE_CHECKING:
    from ehms.api import Plan, Site, load_site, plan

__all__ = ["InputError", "NoResultError", "Plan", "Site", "load_site", "plan"]


def __getattr__(name: str) -> Any:
    """On first use, so that the command line starts fast."""
    if name not in __all__:
        raise AttributeError(f"module 'ehms' has no attribute '{name}'")
    return getattr(import_module("ehms.api"), name)
