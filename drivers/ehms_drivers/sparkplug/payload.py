"""The part of Sparkplug's protobuf payload that a host needs, declared by its field numbers."""

import math
from dataclasses import dataclass
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from ehms.errors import InputError
from ehms_drivers.mqtt.payload import check_size

_MESSAGES = {
    "PropertyValue": {"int_value": (3, "uint32")},
    "PropertySet": {"keys": (1, "*string"), "values": (2, "*PropertyValue")},
    "Metric": {
        "name": (1, "string"), "alias": (2, "uint64"), "timestamp": (3, "uint64"), "datatype": (4, "uint32"),
        "is_historical": (5, "bool"), "is_null": (7, "bool"), "properties": (9, "PropertySet"),
        "int_value": (10, "uint32"), "long_value": (11, "uint64"), "float_value": (12, "float"),
        "double_value": (13, "double"), "boolean_value": (14, "bool"),
    },
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "*Metric"), "seq": (3, "uint64"),
                "uuid": (4, "string")},
}  # fmt: skip
_VALUES = ("int_value", "long_value", "float_value", "double_value", "boolean_value")
# By datatype: the bits of a whole number, and whether it has a sign.
_WHOLE = {n + 1: (8 << n % 4, n < 4) for n in range(8)}
BOOLEAN = 11
_VALUE_FIELDS = {9: "float_value", 10: "double_value", BOOLEAN: "boolean_value"}
_GOOD = 192


def _declared() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto")
    field = descriptor_pb2.FieldDescriptorProto
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for key, (number, sort) in fields.items():
            label, sort = field.LABEL_REPEATED if sort[0] == "*" else field.LABEL_OPTIONAL, sort.lstrip("*")
            typed = (
                {"type_name": f".{sort}"}
                if sort in _MESSAGES
                else {"type": getattr(field, f"TYPE_{sort.upper()}")}
            )
            message.field.add(name=key, number=number, label=label, **typed)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


Payload = _declared()


@dataclass(frozen=True)
class Declared:
    """A metric as a birth message declares it."""

    name: str
    alias: int | None
    datatype: int


def decode(data: bytes) -> Any:
    check_size(data)
    try:
        payload = Payload.FromString(data)
    except DecodeError:
        raise InputError("not a Sparkplug B payload") from None
    if payload.uuid == "SPBV1.0_COMPRESSED":
        raise InputError(
            "is compressed, which Sparkplug 3.0 does not provide for; switch that off at the node"
        )
    return payload


def value_of(metric: Any, datatype: int) -> float:
    """A metric's value. It is NaN if the metric is null or not numeric."""
    if metric.is_null or not (field := next(filter(metric.HasField, _VALUES), None)):
        return math.nan
    value = getattr(metric, field)
    bits, signed = _WHOLE.get(datatype, (0, False))
    if signed and isinstance(value, int):  # it travels as two's complement in an unsigned field
        value = (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
    return float(f"{value:.7g}") if field == "float_value" else float(value)


def is_good(metric: Any) -> bool:
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return all(value.int_value == _GOOD for key, value in pairs if key == "Quality")


def command(values: list[tuple[Declared, float]], milliseconds: int) -> bytes:
    """Raises ValueError for a value that its metric cannot hold."""
    payload = Payload(timestamp=milliseconds)
    for declared, value in values:
        identity = {"name": declared.name} if declared.alias is None else {"alias": declared.alias}
        # The datatype is optional here, but widespread decoders read no value without it.
        metric = payload.metrics.add(**identity, datatype=declared.datatype)
        if declared.datatype in _WHOLE:
            (bits, signed), whole = _WHOLE[declared.datatype], round(value)
            if not -signed * 2 ** (bits - 1) <= whole < 2 ** (bits - signed):
                raise ValueError(f"{value} does not fit the metric '{declared.name}'")
            field, size = ("long_value", 64) if bits == 64 else ("int_value", 32)
            setattr(metric, field, whole % 2**size)
        elif declared.datatype in _VALUE_FIELDS:
            field = _VALUE_FIELDS[declared.datatype]
            setattr(metric, field, bool(value) if declared.datatype == BOOLEAN else value)
        else:
            raise ValueError(f"the metric '{declared.name}' is not a number or a boolean")
    return bytes(payload.SerializeToString())
