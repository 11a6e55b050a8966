"""The Cox model, in its Poisson form."""
