"""A folder of Parquet files gives the design that the whole table gives, or is refused."""

import functools
import operator
from pathlib import Path

import numpy as np
import pytest

from consensus_bary.core import ConsensusBaryWarning, InputError
from consensus_bary.formula.parse import parse_formula
from consensus_bary.readers.tables.parquet_folder import list_contents
from consensus_bary.regression.design.design import Design
from consensus_bary.regression.design.summary import Summary
from consensus_bary.regression.design.variation import check_variation
from consensus_bary.regression.families import FAMILIES
from consensus_bary.regression.loading import dataset
from consensus_bary.regression.rows import Rows


def from_folder(text, table):
    root = Path("parts").resolve()
    root.mkdir()
    for number in range(4):
        table.iloc[50 * number : 50 * number + 50].to_parquet(root / f"{number}.parquet", index=False)
    files, header = list_contents(str(root))
    formula = parse_formula(text, header, "parts")
    dataset.check_row_wise(formula, "parts")
    parts = [dataset.Partition(str(root), file, formula.columns) for file in files]
    specimens = {p.file: dataset.survey(p.rows(), p.file, formula, False, {})[1].specimen for p in parts}
    specimen = dataset.join_specimens(specimens, formula)
    design = Design.settle(formula, FAMILIES["gaussian"], specimen, "parts")[0]
    rows = [design.rows(part.complete_rows(), part.file) for part in parts]
    summary = functools.reduce(operator.add, map(Summary.of, rows))
    check_variation(design.structure, summary, "parts")
    return design, Rows.stack(rows), summary


ACROSS_ROWS = [
    "x/np.max(x)",
    "x/max(x)",
    "x-x.mean()",
    "x.rank()",
    "np.cumsum(x)",
    "x.shift(1).fillna(0)",
    "lag(x)",
    "x.diff()",
    "np.digitize(x,np.quantile(x,[0.5]))",
    "np.digitize(1,x)",
    "x/len(x)",
    "x/x.size",
    "x-x[0]",
    "x-x.iloc[-1]",
    "x[::-1].values",
    "np.minimum(x,x.quantile(0.999))",
    "x.clip(upper=x.std())",
    "np.maximum.accumulate(x)",
    "k.isin(people)",
    "k.map(x)",
    "x@x",
    "dose.astype('category').cat.codes",
    "x.groupby(k).transform('mean')",
    "scale(x)",
    "center(x)",
    "poly(x,2)",
    "bs(x,df=4)",
    "np.sort(x)",
    "np.where(p)",
    "x*x.index",
    "(when-when.min()).dt.days",
    "dose.str.cat()",
    "x+np.random.rand()",
    "np.mean([x,z])",
    "np.interp(x,x,z)",
    "C(k,levels=k.unique())",
    "np.matmul(x,x)",
]


@pytest.mark.parametrize("shape", ["y ~ z + I({}):z", "{} ~ z", "y ~ z + offset({})"])
def test_whatever_looks_across_rows_is_refused_without_reading_any(table, shape):
    for code in ACROSS_ROWS:
        with pytest.raises(InputError, match="looks across rows"):
            dataset.check_row_wise(parse_formula(shape.format(code), list(table), "t"), "t")


def test_terms_that_work_row_by_row_equal_those_of_the_whole_table(table):
    text = (
        "y - x ~ I((x - 10)^2 / np.sqrt(2)) + poly(people, 3, raw=True) + np.where(p & k > 2, x, z)"
        " + C(p + q) + C(dose, Treatment('mid')):x + C(np.digitize(z, [1.2, 1.7])) + C(when.dt.year)"
        " + k.isin([1, 4]) + dose.str.startswith('l') + I(np.maximum(x, z).clip(0, 1.5))"
        " + I(iso > '2021-06-01') + offset(log(z))"
    )
    design, rows, summary = from_folder(text, table)
    whole, expected = Design.settle(design.formula, design.family, table, "t")
    assert design.structure.column_names == whole.structure.column_names
    for part in ("x", "y", "offset"):
        np.testing.assert_allclose(getattr(rows, part), getattr(expected, part), rtol=1e-12)
    np.testing.assert_allclose(summary.products / 199, np.cov(expected.x.T), rtol=1e-7, atol=1e-9)


def test_collinearity_is_judged_on_all_the_files(table):
    """`file` is constant within each file, and `w` differs from x in one row that is no specimen."""
    table = table.assign(file=np.arange(200) // 50, w=table.x + (np.arange(200) == 140))
    with pytest.warns(ConsensusBaryWarning, match=r"columns z, file and I\(z \+ file\) are collinear"):
        from_folder("y ~ x + w + z + file + I(z + file)", table)


@pytest.mark.parametrize("row", [3, 40])
@pytest.mark.parametrize("text", ["y ~ log(z)", "log(z) ~ x", "y ~ offset(log(z))"])
def test_a_bad_value_is_named_by_its_file_and_row(table, text, row):
    table.iloc[100 + row - 1, table.columns.get_loc("z")] = 0.0
    with pytest.raises(InputError, match=rf"(2\.parquet, row {row}|row {row} of \S*2\.parquet): .*`z` is 0"):
        from_folder(text, table)
