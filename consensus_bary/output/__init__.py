"""The run folder, the result object, and what is shown of it."""
