"""From a table and a parsed formula to arrays, and what is saved so that new rows are encoded alike."""
