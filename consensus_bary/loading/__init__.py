"""Shards that were sampled elsewhere: their draws, and how they were tempered."""
