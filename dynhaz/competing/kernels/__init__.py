"""The compiled loops of the clustered competing-risks model."""
