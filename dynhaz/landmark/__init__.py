"""Predictions from each visit of a subject whose readings change."""
