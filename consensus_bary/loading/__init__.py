"""From the user's input to a model, or to finished shards."""
