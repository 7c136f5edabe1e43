"""In-flight calibration of the sensors' alignments."""
