"""From checked rows to fitted paths: coordinates, priors and the run of EM."""
