"""Shard posteriors in, one posterior out: the table of methods, and refinement."""
