"""From a parsed formula and a table to a regression's columns, on a standardised scale."""
