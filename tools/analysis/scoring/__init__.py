"""Scoring a run against its truth and its checks."""
