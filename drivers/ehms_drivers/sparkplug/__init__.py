"""A Sparkplug B 3.0 host application."""

from ehms_drivers.sparkplug.driver import SparkplugDriver

__all__ = ["SparkplugDriver"]
