"""A user's own model: a Stan program, or a NumPyro or PyMC function."""
