"""The payload shapes of common gateways."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

PresetName: TypeAlias = Literal["kepware", "siemens", "node-red", "telegraf", "hivemq"]


@dataclass(frozen=True)
class Preset:
    paths: tuple[str, ...] = ('["{tag}"]',)
    """Where the value of a tag may be."""
    untagged: str = "$"
    time: str | None = None
    quality: str | None = None
    good: tuple[Any, ...] = ()
    named_by: str | None = None
    """A key that, where a payload has it, must hold the tag."""
    template: Any = "{value}"
    write_topic: str | None = None


PRESETS: dict[str | None, Preset] = {
    None: Preset(),
    "kepware": Preset(
        ("values[id={tag}].v",), time="t", quality="q", good=(True, 192),
        template=[{"id": "{tag}", "v": "{number}"}], write_topic="iotgateway/write",
    ),
    "siemens": Preset(
        ("vals[id={tag}].val",), time="ts", quality="qc", good=(2, 3),
        template={"seq": "{count}", "vals": [{"id": "{tag}", "val": "{value}"}]},
    ),
    "node-red": Preset(),
    "telegraf": Preset(('fields["{tag}"]', 'metrics[*].fields["{tag}"]'), "fields.value", time="timestamp"),
    "hivemq": Preset(("value",), "value", time="timestamp", named_by="tagName"),
}  # fmt: skip
