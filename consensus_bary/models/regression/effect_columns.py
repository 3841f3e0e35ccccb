"""The sparse columns by which group effects enter the rows' predictors."""

from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.rows import Rows


def effect_columns(regression: Regression, rows: Rows, kind: Any = np.float64, mean: int = 0) -> Any:
    """(rows, coordinates), with an entry in each row for every term that adds to this mean."""
    places: Any = np.empty(rows.terms.shape, np.int32)
    for block in regression.blocks:
        starts = np.arange(block.z.start, block.z.stop, len(regression.factors[block.factor].levels))
        places[:, block.terms] = starts + rows.codes[:, [block.factor]]
    own = slice(None) if regression.family.means == 1 else regression.term_means == mean
    places, values = places[:, own], rows.terms[:, own].astype(kind)
    ends = np.arange(len(places) + 1, dtype=np.int32) * places.shape[1]
    return sparse.csr_array((values.ravel(), places.ravel(), ends), shape=(len(places), regression.dim))
