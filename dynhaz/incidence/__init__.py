"""From the hazards of one or more causes to their incidences, with standard errors."""
