import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import consensus_bary as cb
from consensus_bary.core import ConsensusBaryWarning, InputError
from consensus_bary.readers.tables.read import read_table

HEADER = ["city", "y", "temp"]
ROWS = [["Zürich", 3, -1.5], ["Oslo", 5, 1.234], ["Rome", 1200, 1034.5], ["Oslo", 7, 0.1], ["Rome", 2, 9.0]]
TABLE = pd.DataFrame(ROWS, columns=HEADER)
SAVINGS = {
    "clean": [HEADER, *ROWS],
    "title": [["Rentals by city"], ["Exported", datetime.date(2024, 1, 1)], [], HEADER, *ROWS],
    "group names": [[None, "Measured"], HEADER, *ROWS],
    "empty rows and columns": [
        [],
        *([None, None, *row] for row in [HEADER, [], *ROWS[:2], [" "], *ROWS[2:]]),
    ],
    "text": [HEADER, *([f" {cell}" for cell in row] for row in ROWS)],
    "decimal commas": [HEADER, *([str(cell).replace(".", ",") for cell in row] for row in ROWS)],
    "some text": [HEADER, ["Zürich", "3", "-1,5"], *ROWS[1:]],
    "repeated header": [HEADER, *ROWS[:2], HEADER, *ROWS[2:]],
    "notes": [HEADER, *ROWS, [None, "* estimated"], [], ["Source: the city"]],
}


@pytest.fixture
def workbook(tmp_path):
    def write(rows, prepare=None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        if prepare:
            prepare(book)
        book.save(tmp_path / "book.bin")
        return tmp_path / "book.bin"

    return write


def assert_clean(table):
    assert_frame_equal(table.reset_index(drop=True), TABLE)


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_gives_the_clean_table(workbook, saving):
    assert_clean(read_table(workbook(SAVINGS[saving])))


def test_rows_keep_the_sheets_numbers(workbook):
    index = read_table(workbook(SAVINGS["empty rows and columns"])).index
    assert (index.name, index.tolist()) == ("row", [4, 5, 7, 8, 9])


@pytest.mark.parametrize(
    "total", [["Total", "=SUM(B2:B6)"], ["Average", 243.4, 208.7], ["Summe", 1217, 208.7], [None, 1217]]
)
def test_a_totals_row_is_left_out_and_named(workbook, total):
    with pytest.warns(ConsensusBaryWarning, match="row 7: left out"):
        assert_clean(read_table(workbook([HEADER, *ROWS, total, ["Source: the city"]])))


@pytest.mark.parametrize("last", [["Total", 1, 2], ["Oslo"], [None, 4], ["Bern", 1, 2]])
def test_a_last_row_of_data_stays(workbook, last):
    assert len(read_table(workbook([HEADER, ["Total", 4, 4], *ROWS, last]))) == 7


def test_sparse_rows_with_gaps_between_them_are_not_notes(workbook):
    rows = [row for i in range(4) for row in ([f"id{i}", i], [])]
    assert read_table(workbook([[*"abcde"], *rows]))["b"].tolist() == [0, 1, 2, 3]


def test_a_first_column_may_be_named_with_a_number_sign(workbook, save):
    table = TABLE.set_axis(range(1, 6)).reset_index(names="#")
    for path in (workbook([list(table), *table.to_numpy().tolist()]), save(table.to_csv(index=False))):
        assert_frame_equal(read_table(path).reset_index(drop=True), table)


def test_dates_truth_values_and_missing_values(workbook):
    day, noon = datetime.date(2024, 1, 31), datetime.datetime(2024, 2, 1, 12)
    rows = [["day", "ok", "x"], [day, True, 1], [noon, False, "#N/A"], ["2024-03-01", "TRUE", None]]
    table = read_table(workbook(rows))
    assert table["day"].tolist() == list(map(pd.Timestamp, [day, noon, "2024-03-01"]))
    assert table["ok"].tolist() == [True, False, True]
    np.testing.assert_array_equal(table["x"], [1, np.nan, np.nan])
    with pytest.raises(InputError, match=r"cell A4.*'01/03/2024' is not a date"):
        read_table(workbook([*rows[:3], ["01/03/2024", True, 2]]))


def test_a_merged_cell_holds_for_all_its_rows(workbook):
    path = workbook([HEADER, *ROWS], lambda book: book.active.merge_cells("A2:A4"))
    assert read_table(path)["city"].tolist() == ["Zürich"] * 3 + ["Oslo", "Rome"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["Oslo", 1, "#DIV/0!"], "row 4 (cell C4), column 'temp': '#DIV/0!' is an error"),
        (["#REF!", 1, 2], "row 4 (cell A4), column 'city': '#REF!' is an error"),
        (["Oslo", 1, "=C2*2"], "(cell C4), column 'temp': '=C2*2' is a formula without a saved result"),
        (["Oslo", 1, "about 3"], "(cell C4), column 'temp': 'about 3' is not a plain number"),
        (["Oslo", 1, datetime.date(2024, 5, 1)], "(cell C4), column 'temp': '2024-05-01' is not a plain"),
        (["Oslo", 1, "1,234"], "(cell C4), column 'temp': '1,234' is ambiguous"),
    ],
)
def test_a_bad_cell_is_named_if_its_column_is_used(workbook, row, message):
    path = workbook([HEADER, *ROWS[:2], row, *ROWS[2:]])
    with pytest.raises(InputError, match=re.escape(message)):
        read_table(path)
    assert len(read_table(path, lambda _: ["y"])) == 6


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "is empty"),
        ([HEADER], "no rows"),
        (ROWS, "starts with numbers"),
        ([HEADER, *ROWS[:2], ["Subtotal", 8], *ROWS[2:]], "row 4: 'Subtotal' marks a subtotal"),
    ],
)
def test_refusals_name_their_cause(workbook, rows, message):
    with pytest.raises(InputError, match=message):
        read_table(workbook(rows))


def test_choosing_a_sheet(workbook):
    def add_sheets(book):
        book.active.title = "Data"
        book.create_sheet("Cover", 0)
        book.create_sheet("Lookup", 0).sheet_state = "hidden"

    path = workbook([HEADER, *ROWS], add_sheets)
    for sheet in ("Data", "data", "2", 2):
        assert_clean(read_table(path, sheet=sheet))
    with pytest.raises(InputError, match=r"sheet 'Cover' is empty.*--sheet can name .*'Data'"):
        read_table(path)
    for sheet in ("Date", 0, 3):
        with pytest.raises(InputError, match=f"no sheet '{sheet}'. It has 'Cover' and 'Data'"):
            read_table(path, sheet=sheet)


def test_what_is_no_workbook(workbook, save, tmp_path):
    with zipfile.ZipFile(tmp_path / "archive.zip", "w") as archive:
        archive.writestr("table.csv", "a\n1\n")
    for path in (tmp_path / "archive.zip", save(workbook([HEADER, *ROWS]).read_bytes()[:-200])):
        with pytest.raises(InputError, match="cannot be read as a workbook"):
            read_table(path)
    with pytest.raises(InputError, match=r"--sheet goes with a workbook, and .* is a text file"):
        read_table(save("a\n1\n"), sheet=1)
    for data in (TABLE, "bike", tmp_path):
        with pytest.raises(InputError, match="--sheet goes with the path of a workbook"):
            cb.run(data, formula="y ~ temp", family="gaussian", sheet=1, workers=1)
