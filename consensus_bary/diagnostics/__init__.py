"""Shard health, distances between posteriors, and the verdict."""
