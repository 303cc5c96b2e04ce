"""The released import path of `Limit`."""

from ehms.domain.limit import Limit

__all__ = ["Limit"]
