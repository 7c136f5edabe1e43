"""The estimator as a C library for a flight computer."""
