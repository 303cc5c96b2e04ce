"""How an asset is shown to people, in tables, charts and warnings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ehms.plugin.asset import Asset
from ehms.plugin.capabilities.control import HasPhases, Switchable
from ehms.plugin.capabilities.physics import Electrical, WorksInLots
from ehms.series.clock import Instant
from ehms.spec.base import KeyPath


@dataclass(frozen=True)
class Trend:
    """One of an asset's outputs, as a chart over time."""

    signal: str
    group: Literal["Flows", "Levels", "Feeder"]
    """A level holds at the end of each step, and all else throughout the step."""
    band: tuple[float | None, float | None] = (None, None)
    from_zero: bool = True
    hidden_if_zero: bool = False


class ExplainsItself(Asset):
    """It says how it is shown. A method that returns None leaves that to the functions below."""

    def headline(self) -> list[str] | None:
        """The setpoints or outputs that sum up what it does, for the plan's table and the console."""
        return None

    def trends(self) -> list[Trend] | None:
        return None

    def doing(self, setpoints: Mapping[str, Any]) -> str | None:
        """What it is told in one step, in a few words."""
        return None

    def reason(self, setpoints: Mapping[str, Any]) -> str | None:
        """Why it is told that, where the reason is its own and not the price."""
        return None

    def warnings(self, now: Instant) -> Iterator[tuple[KeyPath, str]]:
        """What its entry in the site file probably does not mean, each with the key within that entry."""
        yield from ()


def headline(asset: Asset) -> list[str]:
    """By default its setpoints. A rate of 0 already says that a machine is off."""
    if isinstance(asset, ExplainsItself) and (names := asset.headline()) is not None:
        return names
    # The standby level is told in words, by `activity`.
    level = ["standby"] if isinstance(asset, HasPhases) and "standby" in asset.setpoints else []
    if isinstance(asset, WorksInLots):
        return level  # its tasks are listed apart
    names = [name for name, signal in asset.setpoints.items() if signal.unit or name != "rate"]
    names = [name for name in names if name not in level]
    return [name for name in names if name != "on"] or names


def trends(asset: Asset) -> list[Trend]:
    """By default its levels, and its power if that is planned and not shown as runs or tasks."""
    if isinstance(asset, ExplainsItself) and (chosen := asset.trends()) is not None:
        return chosen
    levels = [Trend(name, "Levels") for name, signal in asset.signals.items() if signal.span]
    is_flow = isinstance(asset, Electrical) and not isinstance(asset, Switchable | WorksInLots)
    return [*levels, Trend("power", "Flows")] if is_flow and asset.setpoints else levels
