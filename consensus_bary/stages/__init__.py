"""The steps of the pipeline. Each joins folders that do not know one another."""
