"""The terms of a linear predictor whose coefficients have a normal prior with unknown parameters."""
