"""Where a table's encoded rows are kept: with the client, or with the workers that read its files."""
