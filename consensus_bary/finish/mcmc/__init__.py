"""Markov chains on the full-data density: one driver, two kernels, and a transform for each kind of model."""
