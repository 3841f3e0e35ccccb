"""What users bring: tables, formulas, Stan data and draws files, and how data are cut into shards."""
