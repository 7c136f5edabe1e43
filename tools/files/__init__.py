"""Files of other tools: telemetry in, and recordings out."""
