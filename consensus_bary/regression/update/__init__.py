"""Building on finished regressions, whose rows are out of reach."""
