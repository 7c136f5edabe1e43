"""Sensors and actuators on the wire, in the protocols of real devices."""
