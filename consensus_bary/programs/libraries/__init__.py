"""From a NumPyro or PyMC function and its rows to a model that can be sharded."""
