"""Bayesian inference on sharded data."""
