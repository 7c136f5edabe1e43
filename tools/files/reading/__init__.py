"""From the bytes of a telemetry file to times and columns, as the file states them."""
