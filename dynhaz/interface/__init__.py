"""What a fitted model offers to plots, metrics and workflows. It imports no model."""
