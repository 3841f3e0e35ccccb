"""Which sampler takes a loaded model's shards, and which finisher its posterior."""
