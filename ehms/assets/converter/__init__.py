"""Chillers, boilers, heat pumps and CHP units: processes whose flows are all energy."""
