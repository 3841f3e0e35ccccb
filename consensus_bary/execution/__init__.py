"""Where shards are computed: child processes on this machine, or on Dask workers."""
