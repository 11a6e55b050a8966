"""Counts of future events among the units that are still at risk."""
