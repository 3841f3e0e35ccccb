"""From a Stan program and its data to a model that can be sharded."""
