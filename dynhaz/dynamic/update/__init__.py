"""Joining a new period to a fitted model, without the earlier rows."""
