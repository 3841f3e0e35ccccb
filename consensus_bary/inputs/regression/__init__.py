"""From a table and a formula to the data of a built-in Stan program."""
