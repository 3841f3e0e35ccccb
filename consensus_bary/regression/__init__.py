"""The built-in regressions, from a table and a formula to a density, predictions and updates."""
