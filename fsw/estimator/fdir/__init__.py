"""Fault detection, isolation and recovery (FDIR). See docs/explanation/integrity.md."""
