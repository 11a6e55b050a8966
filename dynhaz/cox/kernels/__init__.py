"""The compiled loops of the Cox model."""
