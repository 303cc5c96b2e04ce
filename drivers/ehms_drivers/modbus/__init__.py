"""Modbus TCP, for meters and PLCs."""

from ehms_drivers.modbus.driver import ModbusDriver

__all__ = ["ModbusDriver"]
