"""HazardGAM: shrunk curves, factors, moving effects and interactions, with nothing to tune."""
