"""A regression's priors: their densities, the defaults, their names and their description."""
