"""Survival models with nested normal random effects, on one likelihood engine."""
