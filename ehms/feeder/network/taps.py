"""A planned tap changer: what the site file says of it, completed from its transformer."""

from dataclasses import dataclass
from typing import Any

from ehms.errors import InputError
from ehms.feeder.network.spec import MOST_POSITIONS, TapSpec
from ehms.spec.base import SpecError


@dataclass(frozen=True)
class Tap:
    transformer: int
    """Its index in the pandapower net."""
    low: int
    high: int
    initial: int


def starting_position(position: int, low: int, high: int) -> int:
    if not low <= position <= high:
        raise SpecError(f"position {position} is outside the range {low} .. {high}", "initial")
    return position


def fit_tap(net: Any, transformer: int, spec: TapSpec) -> Tap:
    """Write the tap changer into the transformer's row."""
    saved = net.trafo.loc[transformer].dropna().to_dict()
    shifts = saved.get("tap_changer_type") == "Ideal" or saved.get("tap_step_degree")
    if shifts or saved.get("tap_dependency_table"):
        raise SpecError("a tap that shifts the phase or follows a table cannot be planned", "transformer")
    side = {"high": "hv", "low": "lv", None: saved.get("tap_side")}[spec.side]
    percent = saved.get("tap_step_percent") if spec.step is None else 100 * spec.step
    limits = spec.range
    if limits is None and "tap_min" in saved and "tap_max" in saved:
        limits = int(saved["tap_min"]), int(saved["tap_max"])
    if side not in ("hv", "lv"):
        raise InputError("give the tap's 'side': low or high")
    if limits is None or limits[0] >= limits[1]:
        raise InputError("give the tap's 'range', such as '-16 .. 16'")
    if not percent:
        raise InputError("give the tap's 'step', such as '0.625 %'")
    low, high = limits
    if high - low > MOST_POSITIONS:
        raise SpecError(f"a tap can have at most {MOST_POSITIONS} steps", "range")
    if spec.neutral is None and "tap_neutral" not in saved and not low < 0 < high:
        raise InputError(f"give 'neutral', the position within {low} .. {high} that has the rated ratio")
    neutral = int(saved.get("tap_neutral", 0)) if spec.neutral is None else spec.neutral
    if (reach := max(abs(high - neutral), abs(low - neutral)) * abs(percent)) > 50:
        raise SpecError(f"over its range the tap would change the voltage by {reach:g} %", "step")
    initial = round(saved.get("tap_pos", neutral)) if spec.initial is None else spec.initial
    starting_position(initial, low, high)
    row = {"side": side, "step_percent": percent, "neutral": neutral, "pos": initial, "changer_type": "Ratio"}
    for key, value in row.items():
        if isinstance(value, str):
            net.trafo[f"tap_{key}"] = net.trafo[f"tap_{key}"].astype(object)
        net.trafo.loc[transformer, f"tap_{key}"] = value
    return Tap(transformer, low, high, initial)
