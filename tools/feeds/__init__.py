"""Feeds for other ground displays: Foxglove, InfluxDB and Open MCT."""
