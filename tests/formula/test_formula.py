import numpy as np
import pandas as pd
import pytest

from consensus_bary.formula.parse import parse_formula
from consensus_bary.regression.design.design import Design
from consensus_bary.regression.families import FAMILIES

NAMES = [
    "area (m²)",
    "PM2.5 (µg)",
    "T (°C)",
    "2nd",
    "a.b",
    "scale",
    "log",
    "class",
    "it's",
    "価格",
    "a+b",
    "$ <i>",
]


@pytest.mark.parametrize("name", NAMES)
def test_any_quoted_name_can_stand_alone_or_in_a_call(name):
    values = np.arange(1.0, 6.0)
    table = pd.DataFrame({name: values, "y": values**2})
    formula = parse_formula(f"y ~ `{name}` + sqrt(`{name}`) + I(`{name}` ** 2)", list(table), "t")
    design, rows = Design.settle(formula, FAMILIES["gaussian"], table, "t")
    assert design.structure.column_names[1] == name
    np.testing.assert_allclose(rows.x[:, 1:], np.column_stack([values, np.sqrt(values), values**2]))
