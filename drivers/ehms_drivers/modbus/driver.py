import logging

from pydantic import Field

from ehms.plugin.driver import Driver, DriverContext
from ehms.plugin.messages import Outbound, Setpoint
from ehms.spec.base import Name, Spec, SpecError, at
from ehms_drivers.modbus.device import Device, DeviceSpec


class ModbusSettings(Spec):
    """Meters and PLCs on Modbus TCP."""

    devices: dict[Name, DeviceSpec] = Field(min_length=1)


class ModbusDriver(Driver):
    settings_type = ModbusSettings

    def __init__(self, settings: ModbusSettings, context: DriverContext) -> None:
        super().__init__(settings, context)
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log each retry
        self._devices: list[Device] = []
        for name, spec in settings.devices.items():
            with at("devices", name):
                device = Device(name, spec, context)
                for asset in device.assets & {asset for other in self._devices for asset in other.assets}:
                    raise SpecError(f"another device takes the setpoints of {asset}", "setpoints")
            self._devices.append(device)

    @property
    def connected(self) -> bool:
        return all(device.connected for device in self._devices)

    @property
    def peer(self) -> str:
        """The devices that are disconnected, or all devices if none is."""
        devices = [device for device in self._devices if not device.connected] or self._devices
        return ", ".join(f"modbus://{device.spec.host}:{device.spec.port}" for device in devices)

    def start(self) -> None:
        for device in self._devices:
            device.start()

    def stop(self) -> None:
        for device in self._devices:
            device.stop()

    def send(self, message: Outbound) -> bool:
        return isinstance(message, Setpoint) and any(
            d.send(message) for d in self._devices if message.asset in d.assets
        )
