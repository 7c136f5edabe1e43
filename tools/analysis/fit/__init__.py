"""`starloop fit`: from telemetry files alone to a calibrated scenario."""
