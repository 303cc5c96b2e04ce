"""An OpenADR VEN, of version 2.0b, 3.0 or 3.1."""

from ehms_drivers.openadr.driver import OpenAdrDriver

__all__ = ["OpenAdrDriver"]
