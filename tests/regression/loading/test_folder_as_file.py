"""A folder of Parquet files reads as one file of the same rows would."""

import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from consensus_bary.core import ConsensusBaryWarning, InputError
from tests.regressions import encode_again, training_of

pytestmark = pytest.mark.filterwarnings("ignore:.*dropped", "ignore:.*collinear")
FOLDER, FILE = Path("parts"), Path("whole.parquet")
DAYS = [datetime.datetime(2024, 1, day) for day in (1, 2, 9)]
# Each column's term, its type in one file, narrower types, and its values. Early files have only two.
COLUMNS = {
    "digits": ("digits", pa.dictionary(pa.int32(), pa.string()), [], ["3", "1", "2"]),
    "dose": (
        "dose + I(dose > 'low'):x",
        pa.dictionary(pa.int32(), pa.string(), True),
        [],
        ["low", "mid", "high"],
    ),
    "day": ("C(day)", pa.float64(), [pa.int8(), pa.float32()], [1, 2, 20240101, 20240102]),
    "count": ("count", pa.int64(), [pa.bool_(), pa.uint8()], [0, 1, 7, 300]),
    "size": ("size", pa.float64(), [pa.int32(), pa.float32()], [1, 2, 1.5, 0.1]),
    "ward": ("ward", pa.large_string(), [pa.string()], ["01", "2", "a", "b"]),
    "amount": ("amount", pa.string(), [], ["1", "2", "1,234", "2.5"]),
    "when": ("I(when > '2024-01-02')", pa.timestamp("us"), [pa.date32()], [*DAYS, DAYS[1].replace(hour=5)]),
    "id": ("(1 | id)", pa.int64(), [pa.int16()], [5, 6, 2**62, 2**62 + 1]),
    "code": ("(1 | code)", pa.string(), [pa.int64()], ["10", "9", "009", "1.10"]),
}


def write_parts(*parts):
    for number, part in enumerate(parts):
        FOLDER.mkdir(exist_ok=True)
        pq.write_table(pa.table(part), FOLDER / f"{number}.parquet")


def narrowed(cells, kinds, rng):
    """In the first of the types that holds them."""
    if cells.null_count == len(cells):
        return pa.nulls(len(cells), [pa.null(), pa.float64(), cells.type][rng.integers(3)])
    if pa.types.is_dictionary(cells.type):
        index = [pa.int8(), pa.int16(), pa.uint32()][rng.integers(3)]
        return cells.cast(pa.dictionary(index, pa.string(), cells.type.ordered))
    for kind in kinds:
        try:
            if cells.cast(kind).cast(cells.type).equals(cells):
                return cells.cast(kind)
        except pa.ArrowInvalid:
            continue
    return cells


def assert_reads_alike(formula, family="gaussian"):
    (encoding, rows, found), (expected, whole, fingerprint) = (
        training_of(d, formula, family) for d in (FOLDER, FILE)
    )
    for field in ("kinds", "levels", "columns", "groups", "outcome_levels"):
        assert getattr(encoding, field) == getattr(expected, field)
    again = encode_again(expected, FOLDER, observed=True)
    assert found == again[2] == fingerprint
    for part in ("x", "y", "codes"):
        np.testing.assert_array_equal(getattr(rows, part), getattr(whole, part))
        np.testing.assert_array_equal(getattr(again[0], part), getattr(whole, part))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_a_folder_gives_the_design_of_one_file(seed):
    rng, count = np.random.default_rng(seed), 200
    names = list(rng.choice(list(COLUMNS), 4, replace=False))
    edges = [0, *np.sort(rng.choice(np.arange(10, 100), 3)), count]
    whole = {"y": pa.array(rng.normal(size=count)), "x": pa.array(rng.normal(size=count))}
    for name in names:
        _, kind, _, values = COLUMNS[name]
        picks = rng.integers(np.where(np.arange(count) < edges[rng.integers(1, 4)], 2, len(values)))
        is_missing = rng.random(count) < rng.choice([0, 0.05])
        is_missing[: edges[1]] |= rng.random() < 0.2
        picks = pa.array(picks, pa.int32(), mask=is_missing)
        if pa.types.is_dictionary(kind):
            whole[name] = pa.DictionaryArray.from_arrays(picks, values, ordered=kind.ordered)
        else:
            whole[name] = pa.array(values, kind).take(picks)
    pq.write_table(pa.table(whole), FILE)
    kinds = {name: COLUMNS[name][2] for name in names}
    write_parts(
        *(
            {n: narrowed(whole[n][start:end], kinds.get(n, []), rng) for n in rng.permutation(list(whole))}
            for start, end in pairwise(edges)
        )
    )
    assert_reads_alike("y ~ x + " + " + ".join(COLUMNS[name][0] for name in names))


def factor(*levels, ordered=False):
    cells = pd.Categorical(levels * 3, levels, ordered)
    return pd.DataFrame({"g": cells, "y": np.random.default_rng(len(levels)).normal(size=len(cells))})


def test_files_that_list_only_their_own_levels():
    names = [f"n{number:03}" for number in range(300)]
    write_parts(factor(*names[200:]), factor(*names))
    assert training_of(FOLDER, "y ~ g")[0].levels == {"g": names}
    write_parts(factor("low", "high", ordered=True), factor("low", "mid", "high", ordered=True))
    assert training_of(FOLDER, "g ~ y", "ordinal")[0].outcome_levels == ["low", "mid", "high"]


@pytest.mark.parametrize("other", [("high", "low"), ("mid", "high")])
def test_an_order_that_the_files_do_not_settle_is_not_guessed(other):
    write_parts(factor("low", "high", ordered=True), factor(*other, ordered=True))
    with (
        pytest.warns(ConsensusBaryWarning, match="do not settle"),
        pytest.raises(InputError, match="--levels"),
    ):
        training_of(FOLDER, "g ~ y", "ordinal")


def test_a_word_among_numbers_is_named_by_its_file_and_row():
    write_parts({"y": range(30), "x": list(map(str, range(30)))}, {"y": [1, 2], "x": ["?", "?"]})
    with pytest.raises(InputError, match=r"row 1 of \S*1.parquet, column 'x': '\?' \(and 1 more\)"):
        training_of(FOLDER, "y ~ x")


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (DAYS[0], 1, r"`g` is timestamp\S* in \S*0.parquet, but int64"),
        (2**62 + 1, 1.0, "does not fit double"),
    ],
)
def test_types_that_no_one_type_holds_are_refused(first, second, message):
    write_parts({"y": [1], "g": [first], "unused": [1]}, {"y": [2], "g": [second], "unused": [[1]]})
    with pytest.raises(InputError, match=message):
        training_of(FOLDER, "y ~ (1 | g)")
    assert training_of(FOLDER, "y ~ 1")[1].y.tolist() == [1, 2]


@pytest.mark.parametrize("writer", ["polars", "pandas"])
@pytest.mark.parametrize(
    ("keys", "term"),
    [
        ([2023, 2024], "key"),
        (["001", "01", "1"], "(1 | key)"),
        (["a b", "c/d=e", None], "key"),
        (pd.Categorical(["1", "2", "3"]), "key"),
        ([day.date() for day in DAYS], "I(key > '2024-01-01') + (1 | key)"),
    ],
)
def test_partitions_open_with_the_key_in_the_path_or_in_both(writer, keys, term):
    table = pd.DataFrame({"key": pd.Series(keys).repeat(5), " x ": np.sqrt(np.arange(5 * len(keys)))})
    table = table.assign(y=np.cos(table[" x "]))[["y", " x ", "key"]]
    table.to_parquet(FILE)
    if writer == "polars":
        pl.from_pandas(table).write_parquet(FOLDER, partition_by="key")
    else:
        table.to_parquet(FOLDER, partition_cols=["key"])
    (FOLDER / "_SUCCESS").touch()
    assert_reads_alike(f"y ~ . + {term}")


@pytest.mark.parametrize(
    ("log", "root", "name"),
    [
        ("_delta_log/00.json", "", "Delta Lake"),
        ("_delta_log/00.json", "data/year=1", "Delta Lake"),
        ("data/_delta_log/00.json", "", "Delta Lake"),
        (".hoodie/hoodie.properties", "", "Hudi"),
        ("metadata/v1.metadata.json", "", "Iceberg"),
        ("metadata/v1.metadata.json", "data", "Iceberg"),
    ],
)
def test_a_table_with_a_log_of_its_files_is_refused(log, root, name):
    (FOLDER / "data/year=1").mkdir(parents=True)
    factor("a", "b").to_parquet(FOLDER / "data/year=1/0.parquet")
    (FOLDER / log).parent.mkdir()
    (FOLDER / log).write_text("{}")
    with pytest.raises(InputError, match=name):
        training_of(FOLDER / root, "y ~ g")


def test_dates_without_a_time_are_dates():
    columns = {"y": np.sqrt(range(9)), "day": [day.date() for day in DAYS] * 3}
    write_parts(columns)
    for data in (FOLDER, FOLDER / "0.parquet", columns, pl.DataFrame(columns), pa.table(columns)):
        with pytest.raises(InputError, match=r'day holds dates.*I\(\(day - "2024-01-01"\)'):
            training_of(data, "y ~ day")
        assert training_of(data, "y ~ I((day - '2024-01-01').dt.days)")[1].x[:3, 1].tolist() == [0, 1, 8]
    assert training_of(FOLDER, "y ~ C(day)")[0].columns[1] == "C(day)[T.2024-01-02]"
