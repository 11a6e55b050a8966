"""Formulas, through formulaic. A fit keeps only text, numbers and plain containers from it."""
