"""Sites that agree from sums must encode their rows as the pooled table would be."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from consensus_bary.core.settings import RunSettings
from consensus_bary.output.folder.files import as_saved
from consensus_bary.regression.loading.table import read_complete_rows
from consensus_bary.sites.description import Description, agree
from tests.regressions import training_of


def table():
    """Each third has its own months, sizes and range of x."""
    rng, part = np.random.default_rng(0), np.repeat([0, 1, 2], 40)
    pick = rng.integers(2, size=120) + part
    sizes = pd.Categorical.from_codes(pick, ["small", "medium", "large", "huge", "unused"])
    columns = {"x": rng.normal(50 + 20 * part, 3), "month": np.array([10, 2, 11, 1])[pick], "size": sizes}
    columns |= {"g": np.array(["z", "m", "b", "a"])[pick], "y": rng.poisson(3, 120), "w": 1 + pick}
    return pd.DataFrame(columns), part


@pytest.mark.parametrize(
    "terms",
    [
        "scale(x) * g",
        "center(log(x)) + scale(w, center=False) + standardize(x)",
        "poly(x, 3)",
        "I((x - mean(x)) / (2 * sd(x))) + I(w - w.mean()) + I(x / np.std(x))",
        "C(month) + size",
        "factor(month) + factor(size)",
        "C(g, Treatment('m')) + C(month, Sum)",
        "C(g, levels=['m', 'z', 'a', 'b'])",
        "relevel(factor(g), ref='m')",
        "cut(x, c(0, 5, 60, 80, 200))",
        "ns(x, knots=c(70), Boundary.knots=c(30, 110))",
        "bs(x, knots=[70], lower_bound=0, upper_bound=200)",
        "I(g == 'm') + x",
        "I(g == 'm')/x + I(month > 5):w",
        ".",
    ],
)
@pytest.mark.parametrize("left", ["y", "y | weights(w)"])
@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
def test_the_agreed_encoding_is_that_of_the_pooled_rows(terms, left):
    (whole, part), settings = table(), RunSettings(formula=f"{left} ~ {terms}", family="poisson")
    described, tables = {}, []
    for site in range(3):
        rows, _, formula = read_complete_rows(whole[part == site], "t", settings)
        saved = as_saved(
            Description.of(formula, "poisson", rows, "t", "salt").to_json() | {"rows": len(rows)}
        )
        described[str(site)] = Description.from_json(saved, settings)
        tables.append(rows)
    agreed, truth = agree(described, settings), training_of(whole, f"{left} ~ {terms}", "poisson")
    tables = [agreed.conformed(rows, "t") for rows in tables]
    agreed = replace(agreed, columns=agreed.structure(tables[0], "t").all_columns)
    assert agreed.columns == truth[0].columns
    found = np.vstack([agreed.rows(rows, "t", observed=True)[0].x for rows in tables])
    np.testing.assert_allclose(found, truth[1].x, atol=1e-9)
