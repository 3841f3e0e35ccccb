"""Independence Metropolis chains, for a small posterior whose density is cheapest in large batches."""
