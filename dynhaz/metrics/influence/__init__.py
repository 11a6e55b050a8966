"""Measures of predicted risks at one time, each with the influence of every row on it."""
