"""The exact posterior of the paths, by importance sampling."""
