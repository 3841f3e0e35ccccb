"""Wasserstein barycenters: arrays in, a distribution out."""
