"""From a table or a folder of Parquet files to a regression that can be sharded."""
