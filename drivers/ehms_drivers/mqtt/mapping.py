"""Signals and setpoints on other topics, and in other shapes, than those of the contract."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import count
from typing import Any

from paho.mqtt.client import topic_matches_sub
from pydantic import Field

from ehms.errors import InputError, suggest
from ehms.plugin.driver import DriverContext
from ehms.plugin.messages import Reading, Setpoint
from ehms.series.clock import Instant, iso, parse_time
from ehms.spec.base import Spec, SpecError, at
from ehms_drivers.mqtt.codec import Message, is_good
from ehms_drivers.mqtt.paths import JsonPath, Match
from ehms_drivers.mqtt.payload import parse, shown
from ehms_drivers.mqtt.presets import PRESETS, PresetName
from ehms_drivers.points import EXPIRY, Point, PointSpec, bound, bound_setpoints, needed, with_expiry

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_SIEMENS_DATA = re.compile(r"ie/d/j/simatic/v1/([^/+#]+)/dp/[rw]/([^/]+).*")
_SWITCH_WORDS = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_path = cache(JsonPath)


class TagSpec(PointSpec):
    topic: str | None = None
    preset: PresetName | None = None
    tag: str | None = None
    """The name of the tag at the gateway."""


class SignalSpec(TagSpec):
    path: str | None = None
    """Where in the payload the value is, such as 'fields.kw'. Default: the whole payload."""
    time: str | None = None
    """The key of the timestamp, in the same object as the value or in an enclosing one."""
    quality: str | None = None
    good: list[bool | int | str] = Field(default_factory=list)
    """The qualities that are good. Default: true, 'good' and 192."""
    where: dict[str, str | int] = Field(default_factory=dict)
    """Keys, found like `time`, that must have these values."""


class WriteSpec(TagSpec):
    template: Any = None
    """The payload, with placeholders such as {value}."""


class MappingSpec(Spec):
    preset: PresetName | None = None
    """For all mapped signals and setpoints that name none."""
    topic: str | None = None
    """For all mapped signals that name none."""
    signals: dict[str, SignalSpec] = Field(default_factory=dict)
    """By 'asset/signal'."""
    setpoints: dict[str, WriteSpec] = Field(default_factory=dict)
    """By 'asset/value' for a message each, or by 'asset' for one with all."""


class TopicMap:
    def __init__(self, spec: MappingSpec, context: DriverContext) -> None:
        self.spec, self.context, self._count = spec, context, count(1)
        self._ids: dict[tuple[str, str, str], str] = {}
        """Siemens' tag ids, by metadata topic, connection and name. They change with each configuration."""
        self._readers: dict[str, list[Point[SignalSpec]]] = defaultdict(list)
        with at("signals"):
            for key, point in bound(spec.signals, context.signals).items():
                with at("/".join(key)):
                    self._readers[self._topic(point.spec, writes=False)].append(point)
                    signal = point.spec
                    texts = (*self._value_paths(signal, signal.tag), signal.time, signal.quality)
                    for text in filter(None, (*texts, *signal.where)):
                        _path(text)  # refuses a malformed path at the start
        with at("setpoints"):
            self._writers = bound_setpoints(
                {n: write for n, write in spec.setpoints.items() if "/" in n}, context
            )
            for name, write in spec.setpoints.items():
                with at(name):
                    self._check_write(name, write)
        topics = [*self._readers, *(self._topic(write, writes=True) for write in spec.setpoints.values())]
        self._metadata = {
            f"ie/m/j/simatic/v1/{m[1]}/dp" for topic in topics if (m := _SIEMENS_DATA.fullmatch(topic))
        }

    @property
    def subscriptions(self) -> list[str]:
        return [*sorted(self._metadata), *self._readers]

    def _preset(self, spec: TagSpec) -> str | None:
        return spec.preset or self.spec.preset

    def _topic(self, spec: TagSpec, writes: bool) -> str:
        topic = spec.topic or (PRESETS[self._preset(spec)].write_topic if writes else self.spec.topic)
        if not topic:
            raise InputError("needs a 'topic'")
        if re.search("[+#]" if writes else r"[^/][+#]|\+[^/]|#.", topic):
            raise SpecError(f"'{topic}' has a wildcard where there can be none", "topic")
        if self._preset(spec) in ("kepware", "siemens") and not (
            spec.tag or getattr(spec, "path", None) or getattr(spec, "template", None)
        ):
            raise InputError("needs a 'tag'")
        return topic

    def _check_write(self, name: str, spec: WriteSpec) -> None:
        self._topic(spec, writes=True)
        known = (
            {"value", "number", "tag"}
            if "/" in name
            else {value for asset, value in self.context.setpoints if asset == name}
        )
        if not known:
            raise InputError(
                f"no asset '{name}' has setpoints{suggest(name, {a for a, _ in self.context.setpoints})}"
            )
        used = set(_PLACEHOLDER.findall(json.dumps(spec.template)))
        for unknown in used - known - {"id", "count", "expires", *EXPIRY}:
            raise SpecError(
                f"has no placeholder '{unknown}'{suggest(unknown, {*known, *EXPIRY})}", "template"
            )
        for _, lacking in (key for key in needed(self.context, [name]) if key[1] not in used):
            raise SpecError(f"lacks {{{lacking}}}; an asset's setpoints go together", "template")

    def _value_paths(self, spec: SignalSpec, tag: str | None) -> list[str]:
        preset = PRESETS[self._preset(spec)]
        if spec.path:
            return [spec.path]
        return [path.replace("{tag}", tag) for path in preset.paths] if tag else [preset.untagged]

    def _tag(self, spec: TagSpec, topic: str) -> str | None:
        if self._preset(spec) == "siemens" and (match := _SIEMENS_DATA.fullmatch(topic)):
            return self._ids.get((f"ie/m/j/simatic/v1/{match[1]}/dp", match[2], spec.tag or ""))
        return spec.tag

    def read(self, message: Message) -> list[Reading] | None:
        """The readings in a message, or None if its topic is not mapped. Raises InputError if unreadable."""
        if message.topic in self._metadata and message.payload:
            self._learn_ids(message.topic, parse(message.payload))
            return []
        points = [
            p
            for topic, readers in self._readers.items()
            if topic_matches_sub(topic, message.topic)
            for p in readers
        ]
        if not points or not message.payload:
            return [] if points else None
        document, readings = parse(message.payload), list[Reading]()
        for point in points:
            tag = self._tag(point.spec, message.topic)
            for path in self._value_paths(point.spec, tag) if tag or not point.spec.tag else ():
                for found in _path(path).find(document):
                    readings += self._reading(point, found, message)
        return readings

    def _reading(self, point: Point[SignalSpec], found: Match, message: Message) -> Iterator[Reading]:
        spec, preset = point.spec, PRESETS[self._preset(point.spec)]

        def beside(text: str | None) -> list[Any]:
            return found.beside(_path(text)) if text else []

        if any(str(wanted) not in map(str, beside(key)) for key, wanted in spec.where.items()):
            return
        if spec.tag and beside(preset.named_by) not in ([], [spec.tag]):
            return
        value, accepted = point.read(_number(found.value)), spec.good or preset.good
        qualities, times = beside(spec.quality or preset.quality), beside(spec.time or preset.time)
        good = not math.isnan(value) and all(
            quality in accepted if accepted else is_good(quality) for quality in qualities
        )
        if times and times[0] is not None:
            yield Reading(*point.key, value, _moment(times[0]), good)
        else:
            yield Reading(
                *point.key, value, self.context.now(), good and not message.retain, good and message.retain
            )

    def _learn_ids(self, topic: str, document: Any) -> None:
        self._ids = {key: tag_id for key, tag_id in self._ids.items() if key[0] != topic}
        for found in _path("connections[*].dataPoints[*].dataPointDefinitions[*].id").find(document):
            connection, definition = found.parents[2], found.parents[-1]
            self._ids[topic, str(connection.get("name")), str(definition.get("name"))] = str(found.value)

    def write(self, setpoint: Setpoint) -> list[Message] | None:
        """The messages for a setpoint; None if its asset is not mapped. An unknown tag is a ValueError."""
        now, messages = self.context.now(), []
        shared = {
            **with_expiry(setpoint, now),
            "id": setpoint.id,
            "expires": iso(setpoint.valid_until, self.context.zone),
        }
        parts = [
            (point.spec, point.written(setpoint, now))
            for key, point in self._writers.items()
            if key[0] == setpoint.asset
        ]
        parts += [(self.spec.setpoints[setpoint.asset], 0)] if setpoint.asset in self.spec.setpoints else []
        for spec, value in parts:
            tag = self._tag(spec, topic := self._topic(spec, writes=True))
            if spec.tag and tag is None:
                raise ValueError(f"the gateway's metadata has no tag '{spec.tag}'")
            values = {"value": value, "number": value + 0, "tag": tag, "count": next(self._count), **shared}
            template = PRESETS[self._preset(spec)].template if spec.template is None else spec.template
            payload = json.dumps(_filled(template, values), allow_nan=False, ensure_ascii=False)
            messages.append(Message(topic, payload.encode(), expires_in=setpoint.valid_until - now))
        return messages or None


def _filled(template: Any, values: dict[str, Any]) -> Any:
    """Fills in a template's placeholders. One that stands alone, as in "{value}", keeps its type."""
    if isinstance(template, dict):
        return {key: _filled(part, values) for key, part in template.items()}
    if isinstance(template, list):
        return [_filled(part, values) for part in template]
    if not isinstance(template, str):
        return template
    alone = _PLACEHOLDER.fullmatch(template)
    return values[alone[1]] if alone else _PLACEHOLDER.sub(lambda match: str(values[match[1]]), template)


def _number(value: Any) -> float:
    if isinstance(value, str) and value.lower() in _SWITCH_WORDS:
        return _SWITCH_WORDS[value.lower()]
    try:
        return math.nan if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(f"expected a number, not {shown(value)}; check the 'path'") from None


def _moment(written: Any) -> Instant:
    """Reads ISO 8601, or a Unix time in s, ms, µs or ns. The size of the number shows its unit."""
    if isinstance(written, str) and not written.isdecimal():
        return parse_time(written[:50])
    for scale in (1, 1e3, 1e6, 1e9):
        if 1e9 <= (seconds := _number(written) / scale) < 1e10:
            return seconds
    raise InputError(f"{shown(written)} is not a time")
