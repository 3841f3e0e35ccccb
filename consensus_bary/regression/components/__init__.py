"""The terms of a linear predictor whose coefficients have a normal prior with unknown parameters."""

# Defining a component makes its function known to formulas.
from consensus_bary.regression.components import smooth, space, time

__all__ = ["smooth", "space", "time"]
