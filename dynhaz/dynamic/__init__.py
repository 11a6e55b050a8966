"""The dynamic hazard model."""
