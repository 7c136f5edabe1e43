"""Fault detection, isolation and recovery (FDIR). docs/how-to/faults.md describes the design."""
