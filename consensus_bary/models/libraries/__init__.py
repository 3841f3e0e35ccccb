"""A user's NumPyro or PyMC function as a model. Only workers import those libraries."""
