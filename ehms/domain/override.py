"""An instruction that outranks the optimiser for a while, from an operator or because of a fault."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from ehms.series.clock import Instant

Action: TypeAlias = Literal["out_of_service", "off", "on", "target", "shadow"]


@dataclass(frozen=True)
class Override:
    id: str
    action: Action
    asset: str | None
    until: Instant
    by: str
    value: float | None = None
    """With 'on', a rate; with 'target', the amount that is due. Each is in the asset's own unit."""
    reason: str = ""
    by_duration: bool = False
    """Whether it was given for a length of time, so that its end moves when the clock jumps."""
