"""A planned column may add up by design, as the visits 1, 2, 3 do. Its rows are data."""

import numpy as np
import pandas as pd
import pytest

from consensus_bary.readers.tables.read import tidy_frame

PATTERNS = [
    (1, 2, 3),
    (0, 1, 2, 3),
    (3, 2, 1),
    (0.25, 0.5, 0.75),
    (1, 2, 3, 6),
    (0, 1, 2, 3, 6, 12),
    (1, 1, 2),
]


@pytest.mark.parametrize("pattern", PATTERNS, ids=str)
@pytest.mark.parametrize("subjects", [2, 3, 40])
@pytest.mark.parametrize("per_kilogram", [False, True])
def test_every_row_is_kept(pattern, subjects, per_kilogram):
    rng = np.random.default_rng(subjects)
    weights = rng.uniform(50, 90, subjects).round(1) if per_kilogram else np.ones(subjects)
    table = pd.DataFrame({"dose": np.outer(weights, pattern).ravel()})
    table["y"] = rng.normal(size=len(table))
    assert len(tidy_frame(table, "the data").dropna()) == len(table)
