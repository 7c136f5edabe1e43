"""Sensor data as arrays with their measurement models, shared by `align` and `precision`."""
