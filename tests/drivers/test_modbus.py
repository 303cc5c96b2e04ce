import asyncio
import struct
import threading
import time

import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from ehms.errors import InputError
from ehms.history.store import History
from ehms.plugin.messages import Ack, Reading, Unreadable
from ehms.simulation.plant import Plant
from ehms.site.loading import load_site
from tests.brokers import HOST, TIMEOUT, free_port, wait_until
from tests.drivers.links import driver_of, grind, linked, service
from tests.sites import MONDAY

WRITES = {"grinder/on": {"table": "coil", "address": 2}, "grinder/rate": {"address": 100, "scale": 0.01}}


@pytest.fixture
def plc():
    """A client of a device with 300 of each kind of register."""
    port, loop = free_port(), asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()

    async def serve():
        tables = [[SimData(0, 300, False, DataType.BITS)] for _ in range(2)]
        tables += [[SimData(0, 300, 0, DataType.REGISTERS)] for _ in range(2)]
        server = ModbusTcpServer(SimDevice(1, tuple(tables)), address=(HOST, port))
        await server.serve_forever(background=True)
        return server

    server = asyncio.run_coroutine_threadsafe(serve(), loop).result(TIMEOUT)
    with ModbusTcpClient(HOST, port=port) as client:
        client.device = {"host": HOST, "port": port, "every": "0.05 s", "timeout": "30 s"}
        client.unplug = lambda: asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(TIMEOUT)
        yield client
    client.unplug()
    loop.call_soon_threadsafe(loop.stop)


def of(inbox, sort):
    return [message for message in inbox if isinstance(message, sort)]


def test_types_word_order_scaling_and_bits(plc):
    plc.write_registers(0, [0x6666, 0x429C, 0xFFFF, 0xFF38, 0b1000])
    signals = {
        "grid/power": {"address": 0, "type": "float32", "word_order": "little"},
        "pump/power": {"address": 2, "type": "int32", "scale": 10, "unit": "W"},
        "pump/on": {"address": 4, "bit": 3},
        "dryer/on": {"address": 4, "bit": 2},
        "washer/on": {"address": 9000},
    }
    with linked("modbus", {"devices": {"plc": plc.device | {"signals": signals}}}) as (_, inbox):
        read = {f"{reading.asset}/{reading.signal}": reading.value for reading in of(inbox, Reading)}
    assert read == {"grid/power": 78.2, "pump/power": -2, "pump/on": 1, "dryer/on": 0}
    assert "at 9000 with exception 2" in of(inbox, Unreadable)[0].cause


def test_writes_are_read_back_and_the_heartbeat_runs_only_while_they_hold(plc):
    def beat():
        """The heartbeat, once the driver has gone through a whole round of writes and polls."""
        polls = len(of(inbox, Reading))
        wait_until(lambda: len(of(inbox, Reading)) >= polls + 2)
        return plc.read_holding_registers(199).registers[0]

    device = plc.device | {"setpoints": WRITES, "heartbeat": 199, "signals": {"pump/on": {"address": 0}}}
    now = time.time()
    with linked("modbus", {"devices": {"plc": device}}, now=lambda: now) as (driver, inbox):
        assert driver.send(grind(rate=700))
        assert "does not fit" in wait_until(lambda: of(inbox, Ack))[0].reason
        assert (beat(), plc.read_coils(2).bits[0]) == (0, False)
        setpoint = grind()
        assert driver.send(setpoint)
        assert wait_until(lambda: of(inbox, Ack)[1:])[0].accepted
        assert (plc.read_holding_registers(100).registers, plc.read_coils(2).bits[0]) == ([150], True)
        assert beat() < beat()
        now = setpoint.valid_until
        assert beat() == beat() > 0
        plc.unplug()
        wait_until(lambda: not driver.connected)
        assert not driver.send(grind())


def test_a_setpoint_that_expires_sooner_stops_the_heartbeat_sooner(plc):
    device = plc.device | {"setpoints": WRITES, "heartbeat": 199, "signals": {"pump/on": {"address": 0}}}
    now = time.time()
    with linked("modbus", {"devices": {"plc": device}}, now=lambda: now) as (driver, inbox):
        for count, seconds in enumerate((900, 2)):
            assert driver.send(grind(seconds=seconds))
            wait_until(lambda count=count: of(inbox, Ack)[count:])
        now, beats = time.time() + 3, []
        for _ in range(2):
            polls = len(inbox)
            wait_until(lambda polls=polls: len(inbox) >= polls + 2)
            beats.append(plc.read_holding_registers(199).registers[0])
        assert beats[0] == beats[1]


def test_registers_that_overlap_are_refused():
    writes = {"grinder/on": {"address": 1}, "grinder/rate": {"address": 0, "type": "float32"}}
    with pytest.raises(InputError, match="setpoints.grinder/rate.address: overlaps grinder/on"):  # noqa: RUF043
        driver_of("modbus", {"devices": {"plc": {"host": HOST, "setpoints": writes}}}, [])


@pytest.mark.slow
def test_the_flour_mill_runs_in_closed_loop(plc, tmp_path):
    site, names = load_site("flour-mill"), ("on", "rate", "valid_for")

    def floats(keys, first):
        return {"/".join(key): {"address": first + 2 * n, "type": "float32"} for n, key in enumerate(keys)}

    setpoints = floats([(asset.name, name) for asset in site.commanded for name in names], 100)
    reported = Plant(site, MONDAY).readings()
    device = plc.device | {"every": "0.5 s", "signals": floats(reported, 0), "setpoints": setpoints}
    with service(tmp_path, {"modbus": {"devices": {"plc": device}}}) as plant:

        def recorded_rates():
            time.sleep(0.2)
            plant.advance(time.time())
            written = struct.unpack(
                ">15f", struct.pack(">30H", *plc.read_holding_registers(100, count=30).registers)
            )
            for n, asset in enumerate(site.commanded):
                plant.command(
                    asset.name,
                    {"on": written[3 * n], "rate": written[3 * n + 1]},
                    time.time() + written[3 * n + 2],
                )
            values = list(plant.readings().values())
            plc.write_registers(
                0, list(struct.unpack(f">{2 * len(values)}H", struct.pack(f">{len(values)}f", *values)))
            )
            if not plant.readings()["grinder", "on"]:
                return []
            with History.read(str(tmp_path / "h.db")) as history:
                assert all(ack["accepted"] for ack in history.acks(0, 4e9))
                return [rate for _, rate in history.telemetry("grinder", "rate", 0, 4e9) if rate > 1.5]

        wait_until(recorded_rates)
