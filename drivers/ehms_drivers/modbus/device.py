"""Polls one device on a thread of its own, writes its setpoints, and reads them back."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from pydantic import Field
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from ehms.plugin.driver import DriverContext
from ehms.plugin.messages import Ack, Reading, Setpoint, Unreadable
from ehms.spec.base import Spec, SpecError, at
from ehms.spec.fields import PositiveSeconds
from ehms_drivers.modbus.registers import Order, RegisterSpec
from ehms_drivers.points import Point, bound, bound_setpoints

log = logging.getLogger(__name__)

_MOST_AT_ONCE = 120  # Modbus allows 125 registers in one read
_READERS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}


class DeviceSpec(Spec):
    host: str
    port: Annotated[int, Field(ge=1, le=65535)] = 502
    unit_id: Annotated[int, Field(ge=0, le=255)] = 1
    every: PositiveSeconds = 2.0
    """How often it is polled. Default: 2 s."""
    timeout: PositiveSeconds = 3.0
    word_order: Order = "big"
    """Whether the first register of a value holds its high word."""
    heartbeat: Annotated[int, Field(ge=0, le=65535)] | None = None
    """A holding register that counts up with each poll while a setpoint is in force."""
    signals: dict[str, RegisterSpec] = Field(default_factory=dict)
    """By 'asset/signal'."""
    setpoints: dict[str, RegisterSpec] = Field(default_factory=dict)
    """By 'asset/value'."""


class _RefusedError(Exception):
    """The device answered, but with an exception code or with unexpected data."""


class Device:
    def __init__(self, name: str, spec: DeviceSpec, context: DriverContext) -> None:
        self.name, self.spec, self.context, self.connected = name, spec, context, False
        with at("signals"):
            self._blocks = list(_blocks(list(bound(spec.signals, context.signals).values())))
        with at("setpoints"):
            self._writers = bound_setpoints(spec.setpoints, context)
            _check_writes(spec)
        self.assets = {asset for asset, _ in self._writers}
        self._waiting: dict[str, Setpoint] = {}
        self._valid_until: dict[str, float] = {}
        self._beat = 0
        self._wake, self._stopping, self._thread = threading.Event(), False, threading.Thread()

    def start(self) -> None:
        if not self._thread.is_alive() and not self._stopping:
            self._thread = threading.Thread(
                target=self._stay_connected, name=f"ehms-modbus-{self.name}", daemon=True
            )
            self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(self.spec.timeout + 1)

    def send(self, setpoint: Setpoint) -> bool:
        if self.connected:
            self._waiting[setpoint.asset] = setpoint
            self._wake.set()
        return self.connected

    def _stay_connected(self) -> None:
        spec, reported = self.spec, False
        self._client = ModbusTcpClient(spec.host, port=spec.port, timeout=spec.timeout, retries=0)
        while not self._stopping:
            self._wake.clear()
            try:
                if not self._client.connect():  # type: ignore[no-untyped-call]
                    raise ConnectionError("it cannot be reached")
                self._serve()
                self.connected, reported = True, False
            except (ModbusException, OSError) as error:
                if not reported:
                    log.warning("no connection to the Modbus device %s: %s", self.name, error)
                self.connected, reported, self._valid_until = False, True, {}
                self._waiting.clear()  # these setpoints would be out of date after a reconnection
                self._client.close()  # type: ignore[no-untyped-call]
            self._wake.wait(spec.every if self.connected else min(max(spec.every, 1), 10))
        self._client.close()  # type: ignore[no-untyped-call]

    def _serve(self) -> None:
        while self._waiting:
            setpoint = self._waiting.pop(next(iter(self._waiting)))
            if self.context.now() < setpoint.valid_until:
                self._write(setpoint)
        with self._reporting_refusals():
            self._write_heartbeat()
        for block in self._blocks:
            with self._reporting_refusals():
                self._poll(block)

    @contextmanager
    def _reporting_refusals(self) -> Iterator[None]:
        try:
            yield
        except _RefusedError as error:
            self.context.deliver(Unreadable(f"the Modbus device {self.name}", str(error)))

    def _call(self, method: str, address: int, **arguments: Any) -> Any:
        answer = getattr(self._client, method)(address, device_id=self.spec.unit_id, **arguments)
        if answer.isError():
            hint = "; is the address counted from 0?" * (answer.exception_code == 2)
            raise _RefusedError(
                f"it answers {method} at {address} with exception {answer.exception_code}{hint}"
            )
        return answer

    def _read(self, table: str, address: int, count: int) -> list[int]:
        answer = self._call(_READERS[table], address, count=count)
        if len(words := list(map(int, answer.registers or answer.bits))) < count:
            raise _RefusedError(f"its answer for {address} is too short")
        return words[:count]

    def _poll(self, block: list[Point[RegisterSpec]]) -> None:
        first = block[0].spec
        words = self._read(
            first.table, first.address, max(p.spec.address + p.spec.size for p in block) - first.address
        )
        for point in block:
            raw = words[point.spec.address - first.address :][: point.spec.size]
            value = point.read(point.spec.decoded(raw, self.spec.word_order))
            self.context.deliver(Reading(*point.key, value, self.context.now(), not math.isnan(value)))

    def _write_heartbeat(self) -> None:
        if self.spec.heartbeat is not None and self.context.now() < max(
            self._valid_until.values(), default=0
        ):
            self._beat = self._beat % 32767 + 1
            self._call("write_registers", self.spec.heartbeat, values=[self._beat])

    def _write(self, setpoint: Setpoint) -> None:
        points, now = [p for key, p in self._writers.items() if key[0] == setpoint.asset], self.context.now()
        try:
            # All are encoded first, so that an asset gets its whole setpoint or none of it.
            words = [
                point.spec.encoded(point.written(setpoint, now), self.spec.word_order) for point in points
            ]
            for point, encoded in zip(points, words, strict=True):
                values = [bool(encoded[0])] if point.spec.is_bit else encoded
                method = "write_coils" if point.spec.is_bit else "write_registers"
                self._call(method, point.spec.address, values=values)
            for point, encoded in zip(points, words, strict=True):
                # 'valid_for' is not read back, because the PLC counts it down.
                if point.key[1] == "valid_for":
                    continue
                if (back := self._read(point.spec.table, point.spec.address, len(encoded))) != encoded:
                    value = point.read(point.spec.decoded(back, self.spec.word_order))
                    raise _RefusedError(f"{point.key[1]} reads back as {value:g}")
        except (ValueError, _RefusedError) as error:
            self.context.deliver(Ack(setpoint.asset, setpoint.id, False, str(error)))
        else:
            self._valid_until[setpoint.asset] = setpoint.valid_until
            self.context.deliver(Ack(setpoint.asset, setpoint.id, True))


def _blocks(points: list[Point[RegisterSpec]]) -> Iterator[list[Point[RegisterSpec]]]:
    """Groups adjacent registers into one request. None spans a gap: many devices refuse unused addresses."""
    block: list[Point[RegisterSpec]] = []
    for point in sorted(points, key=lambda point: (point.spec.table, point.spec.address)):
        register, first = point.spec, block[0].spec if block else point.spec
        reach = max((other.spec.address + other.spec.size for other in block), default=register.address)
        if (
            register.table != first.table
            or register.address > reach
            or register.address + register.size - first.address > _MOST_AT_ONCE
        ):
            yield block
            block = []
        block.append(point)
    if block:
        yield block


def _check_writes(spec: DeviceSpec) -> None:
    taken = {("holding", spec.heartbeat): "the heartbeat"}
    for name, register in spec.setpoints.items():
        if register.table in ("input", "discrete") or register.bit is not None:
            raise SpecError("must be a whole holding register or a coil, to be written", name)
        for address in range(register.address, register.address + register.size):
            if (other := taken.setdefault((register.table, address), name)) != name:
                raise SpecError(f"overlaps {other}", name, "address")
