"""Validation of predicted risks on new data, or by cross-validation."""
