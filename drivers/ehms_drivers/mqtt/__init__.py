"""The MQTT driver."""

from ehms_drivers.mqtt.driver import MqttDriver, MqttSettings

__all__ = ["MqttDriver", "MqttSettings"]
