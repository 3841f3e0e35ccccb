"""A multilevel regression with its group effects integrated out: a flat model whose rows are groups."""
