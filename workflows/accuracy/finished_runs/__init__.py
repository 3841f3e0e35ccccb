"""Shards as CmdStan, PyMC and NumPyro save them, merged from their files alone."""
