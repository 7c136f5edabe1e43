"""Fault detection, isolation and recovery (FDIR). docs/faults.md describes the design."""
