"""An id is a label, from every format, in fitting and afterwards."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from consensus_bary.core import ConsensusBaryWarning, InputError
from tests.regressions import encode_again, load, training_of

pytestmark = pytest.mark.filterwarnings("ignore:.*dropped")
LONG = 1234567890123456700
# Each in the order of its levels.
TEXT_IDS = {
    "zeros": ["001", "01", "1", "2", "010"],
    "dotted": ["1.1", "1.10", "1.2", "1.20", "2.0"],
    "mixed": ["101", "102", "107", "107b", "1e2"],
    "beyond int64": [str(10**22 + step) for step in range(5)],
}
LONG_IDS = [LONG + step for step in range(5)]


def columns_of(ids):
    rng = np.random.default_rng(0)
    return {"y": rng.normal(size=len(ids)).round(3), "x": rng.normal(size=len(ids)).round(3), "g": list(ids)}


def written(write):
    def make(columns, name):
        write(columns, Path(name))
        return Path(name)

    return make


def frame(columns, dtype=object):
    return pd.DataFrame(columns | {"g": pd.Series(columns["g"], dtype=object).astype(dtype)})


def write_folder(columns, path):
    path.mkdir()
    for start in range(0, len(columns["g"]), 4):
        part = pa.table({name: cells[start : start + 4] for name, cells in columns.items()})
        pq.write_table(part, path / f"{start:02}.parquet")


def write_workbook(columns, path):
    cells = [None if cell is None else str(cell) for cell in columns["g"]]
    with path.open("wb") as stream:
        frame(columns | {"g": cells}).to_excel(stream, index=False)


def write_stata(columns, path):
    cells = ["" if cell is None else str(cell) for cell in columns["g"]]
    frame(columns | {"g": cells}).to_stata(path, write_index=False)


FORMATS = {
    "csv": written(lambda c, path: frame(c).to_csv(path, index=False)),
    "quoted": written(lambda c, path: frame(c).to_csv(path, index=False, quoting=csv.QUOTE_ALL)),
    "semicolons": written(lambda c, path: frame(c).to_csv(path, index=False, sep=";", decimal=",")),
    "parquet": written(lambda c, path: pq.write_table(pa.table(c), path)),
    "feather": written(lambda c, path: pyarrow.feather.write_feather(pa.table(c), path)),
    "folder": written(write_folder),
    "workbook": written(write_workbook),
    "stata": written(write_stata),
    "object": lambda c, _: frame(c),
    "nullable": lambda c, _: frame(c, "string" if isinstance(c["g"][0], str) else "Int64"),
    "polars": lambda c, _: pl.DataFrame(c),
    "arrow": lambda c, _: pa.table(c),
    "dict": lambda c, _: c,
    "dict of polars": lambda c, _: c | {"g": pl.Series(c["g"])},
}


@pytest.mark.slow
@pytest.mark.parametrize("gap", [[], [None]])
@pytest.mark.parametrize("kind", [*TEXT_IDS, "long"])
@pytest.mark.parametrize("form", FORMATS)
def test_ids_stay_apart_in_fitting_and_afterwards(form, kind, gap):
    ids, make, order = TEXT_IDS.get(kind, LONG_IDS), FORMATS[form], [3, 1, 4, 0, 2] * 2
    data = make(columns_of([ids[place] for place in order] + gap), "train")
    encoding, rows, fingerprint = training_of(data, "y ~ 0 + C(g):x + (1 | g)")
    assert encoding.groups == {"g": [ids]}
    assert encoding.columns[:5] == [f"C(g)[{label}]:x" for label in ids]
    assert rows.codes[:, 0].tolist() == order == np.abs(rows.x).argmax(1).tolist()
    assert encode_again(encoding, data, observed=True)[2] == fingerprint
    for number, (other, place) in enumerate([(make, 1), (FORMATS["csv"], 2)]):
        again, new, _ = encode_again(encoding, other(columns_of([ids[place], *gap]), f"new{number}"))
        assert (again.codes.tolist(), np.abs(again.x).argmax(), new) == ([[place]], place, [])


@pytest.mark.parametrize("form", ["csv", "parquet", "folder", "nullable"])
@pytest.mark.parametrize(
    ("ids", "unseen"),
    [(["1", "2"], "001"), (["001", "002"], "1"), (["1.1", "1.2"], "1.10"), (LONG_IDS, LONG + 5)],
)
def test_an_id_that_only_looks_like_a_known_one_is_new(form, ids, unseen):
    columns, make = columns_of(ids * 3), FORMATS[form]
    new = make(columns_of([unseen, ids[1]]), "new")
    rows, groups, _ = encode_again(training_of(make(columns, "a"), "y ~ (1 | g)")[0], new)
    assert rows.codes[:, 0].tolist() == [len(ids), 1] and groups == [str(unseen)]
    with pytest.raises(InputError, match="which the model was not fitted to"):
        encode_again(training_of(make(columns, "b"), "y ~ C(g)")[0], new)


@pytest.mark.parametrize("ids", [[6, 7, 10], [6.0, 7.0, 10.0], ["6.0", "7.0", "10.0"], ["6", "7", "a"]])
@pytest.mark.parametrize("seven", [7, 7.0, "7", "7.0"])
def test_seven_matches_with_or_without_its_point(ids, seven):
    for table in (columns_of(ids * 3), frame(columns_of(ids * 3), "category")):
        encoding = training_of(table, "y ~ C(g):x + (1 | g)")[0]
        rows, new, _ = encode_again(encoding, columns_of([seven]))
        assert float(encoding.groups["g"][0][rows.codes.item()]) == 7 and not new


def test_unsigned_ids_beyond_int64_are_exact():
    ids = [2**63 + 1, 2**63 + 2]
    table = frame(columns_of([*ids, None] * 3), "UInt64")
    encoding, _, fingerprint = training_of(table, "y ~ (1 | g)")
    assert encoding.groups == {"g": [ids]} and encode_again(encoding, table, observed=True)[2] == fingerprint


def test_an_id_in_single_precision_matches_its_text():
    encoding = training_of(frame(columns_of([1.1, 1.2] * 3), "float32"), "y ~ (1 | g)")[0]
    assert encode_again(encoding, {"g": ["1.2", "1.20"]})[0].codes[:, 0].tolist() == [1, 2]


def test_the_parts_of_an_interaction_are_labels_too():
    columns = columns_of(["1", "01"] * 4) | {"h": ["1.1", "1.1", "1.10", "1.10"] * 2}
    encoding = training_of(columns, "y ~ (1 | g:h)")[0]
    assert encoding.groups == {"g:h": [["01", "01", "1", "1"], ["1.1", "1.10"] * 2]}
    rows, new, _ = encode_again(encoding, {"g": ["1", "001"], "h": ["1.10", "1.1"]})
    assert rows.codes[:, 0].tolist() == [3, 4] and new == ["001:1.1"]


@pytest.mark.parametrize("form", ["csv", "folder"])
def test_a_formula_may_name_a_padded_level_by_its_number(form):
    data = FORMATS[form](columns_of(["02"] * 4 + ["01", "10"] * 4), "months")
    encoding, rows, _ = training_of(data, "y ~ C(g, Treatment(2)) + x + I(g == 1):x + g.isin(['10']):x")
    assert encoding.columns[1:3] == ["C(g, Treatment(2))[T.01]", "C(g, Treatment(2))[T.10]"]
    np.testing.assert_array_equal(rows.x[:, 4:] != 0, rows.x[:, 1:3])
    np.testing.assert_array_equal(encode_again(encoding, data)[0].x, rows.x)
    assert training_of(data, "y ~ C(g, levels=[10, 2, 1])")[0].levels.popitem()[1] == ["10", "02", "01"]


def test_a_column_that_is_also_computed_with_is_numbers_and_says_what_it_merges():
    with pytest.warns(ConsensusBaryWarning, match="'01' and '1' are read as one label"):
        data = FORMATS["csv"](columns_of(["01", "1", "2", "3"] * 3), "t")
        encoding, rows, _ = training_of(data, "y ~ g + (1 | g)")
    assert rows.x[:4, 1].tolist() == [1, 1, 2, 3] and encoding.groups == {"g": [[1, 2, 3]]}


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ([1.0 * LONG, 2.0 * LONG], "lost their last digits"),
        (["1.23457E+18", "1.23458E+18"], "lost their last digits"),
        (["7", "7.0", "8"], "'7' and '7.0' are read as one label"),
    ],
)
def test_ids_that_may_have_merged_are_pointed_out(ids, message):
    with pytest.warns(ConsensusBaryWarning, match=message):
        load(columns_of(ids * 3), "y ~ (1 | g)")


def test_a_number_finds_its_padded_id_with_a_warning():
    encoding = training_of(columns_of(["001", "002", "03", "003"] * 2), "y ~ (1 | g)")[0]
    with pytest.warns(ConsensusBaryWarning, match="labels such as '002', which 2 may stand for"):
        rows, new, _ = encode_again(encoding, {"g": [2, 3]})
    assert rows.codes[:, 0].tolist() == [1, 4] and new == ["3"]


def test_text_levels_do_not_become_numbers_when_they_come_alone():
    encoding = training_of(columns_of(["01", "1", "a", "b"] * 4), "y ~ 0 + g + I(g == '01'):x")[0]
    rows = encode_again(encoding, FORMATS["csv"](columns_of(["01"]), "new"))[0]
    assert (rows.x[0] != 0).tolist() == [True, False, False, False, False, True]


@pytest.mark.parametrize(
    ("stored", "given"),
    [
        ([1, 2], ["001", "002"]),
        ([1.1, 1.2], ["1.10", "1.20"]),
        ([1e18, 2e18], [10**18 + 1, 2 * 10**18 + 1]),
        ([1e20, 2e20], [10**20 + 1, 2 * 10**20 + 1]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*last digits")
def test_a_folder_of_an_earlier_release_kept_only_the_ids_values(stored, given):
    encoding, rows, fingerprint = training_of(columns_of(stored * 3), "y ~ C(g):x + (1 | g)")
    earlier = replace(encoding, kinds=encoding.kinds | {"g": {"kind": "numbers"}})
    again, new, found = encode_again(earlier, FORMATS["csv"](columns_of(given * 3), "t"), observed=True)
    assert (again.codes.tolist(), again.x.tolist()) == (rows.codes.tolist(), rows.x.tolist())
    assert not new and found == fingerprint
