"""From a table and a formula to a regression that can be sharded."""
