"""Ellipsoids, quality measures and verdicts."""
