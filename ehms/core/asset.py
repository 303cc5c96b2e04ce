"""The released import path of `Signal`."""

from ehms.plugin.asset import Signal

__all__ = ["Signal"]
