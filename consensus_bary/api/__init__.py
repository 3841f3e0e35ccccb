"""The public functions. Programs reach them as `consensus_bary.NAME`."""
