"""A fit knows its rows again from what its folder keeps, which confirms no guess at one of them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from consensus_bary.core.numerics.sketch import Sketch
from consensus_bary.formula.design.matching import row_hashes
from consensus_bary.formula.design.row_record import RowRecord
from consensus_bary.output.folder.files import as_saved
from consensus_bary.output.folder.migrations import current_encoding

FORMATS = Path(__file__).parents[1] / "output" / "formats"


def rows(count, seed, columns=("arm", "sex", "died"), share=0.3):
    rng = np.random.default_rng(seed)
    every = {name: rng.integers(2, size=count) for name in ("arm", "sex")}
    every |= {"died": rng.random(count) < share, "age": rng.normal(60, 10, count)}
    return pd.DataFrame(every)[list(columns)]


def kept(*tables):
    """The record of these tables, as it is read back from a folder."""
    first, *others = map(RowRecord.of, tables)
    return RowRecord.from_json(as_saved(sum(others, first).to_json()))


@pytest.mark.parametrize("columns", [("died",), ("arm", "sex", "died"), ("age", "died")])
def test_rows_in_common_are_seen_by_update_and_by_combine(columns):
    old, new = rows(1_000, 0, columns), rows(800, 1, columns)
    overlapping = (
        [old, new[:100]],
        [new, old],
        [new[:400], old, new[400:]],
        [old[500:], new],
        [old[200:700]],
    )
    for table in map(pd.concat, (*overlapping, [old.sample(frac=1, random_state=0)])):
        assert kept(old).shared(RowRecord.of(table)) and kept(old).shared(kept(table))
    assert not kept(old).shared(RowRecord.of(new))


def test_a_column_that_sorts_the_rows_hides_no_overlap():
    old, new = rows(1_000, 0).assign(wave="first"), rows(100, 1).assign(wave="second")
    assert kept(old).shared(kept(pd.concat([old, new]).astype({"wave": "category"})))


def test_a_small_table_is_known_at_either_end_of_a_longer_one_and_after_an_update():
    old, new, third = rows(60, 0), rows(30, 1), rows(40, 2)
    for parts in ([old, new], [new, old[::-1]]):
        assert kept(old, third).shared(RowRecord.of(pd.concat(parts)))
    assert kept(old, third).shared(kept(pd.concat([third, old])))


def test_a_cumulative_export_that_is_sorted_anew_is_seen_if_it_is_large():
    old, new = (rows(3_000, seed, ("age", "died")) for seed in range(2))
    assert "about" in kept(old).shared(RowRecord.of(pd.concat([old, new]).sort_values("age")))


@pytest.mark.parametrize("columns", [("arm", "sex", "died"), ("age", "died")])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_separate_tables_share_nothing(columns, is_sorted):
    sizes = np.random.default_rng(0).integers(50, 5_000, 30)
    tables = [rows(size, seed, columns).round() for seed, size in enumerate(sizes)]
    tables = [table.sort_values(list(columns)) if is_sorted else table for table in tables]
    folders, at_hand = list(map(kept, tables)), list(map(RowRecord.of, tables))
    for number, folder in enumerate(folders):
        assert not any(map(folder.shared, [*folders[:number], *at_hand[:number]]))
    assert not any(map(kept(*tables[:15]).shared, [*folders[15:], *at_hand[15:]]))


def test_the_same_design_with_other_rare_outcomes_is_other_rows():
    one, other = (rows(900, seed, ("died",), 0.004).assign(hour=np.arange(900) % 24) for seed in range(2))
    assert not kept(one).shared(RowRecord.of(other))
    assert not kept(one).stretches  # each would hold so few events that they could be found by trial


def test_a_small_table_has_no_sketch_and_a_tiny_update_leaves_no_checksum():
    old = rows(150, 0, ("age", "died"))
    assert kept(old).sketch is None
    one, other = (kept(old, rows(1, seed, ("age", "died"))).to_json() for seed in (1, 2))
    assert {name for name in one if one[name] != other[name]} == {"fingerprint"}  # of all 151 rows


def test_a_large_tables_sketch_hardly_tells_a_row_from_a_wrong_guess_even_given_all_the_others():
    table = rows(2_000, 0, ("age", "died"))
    hashes, sums = row_hashes(table), kept(table).sketch.sums
    noise = sums - Sketch.of(hashes, len(sums)).sums
    # Under the two-sided geometric law, each step from zero is exp(1/4) times as unlikely.
    ratio = np.exp(-0.25)
    assert (noise == 0).mean() == pytest.approx((1 - ratio) / (1 + ratio), abs=4 * np.sqrt(0.11 / len(sums)))
    assert np.abs(noise).mean() == pytest.approx(2 * ratio / (1 - ratio**2), abs=4 * 4 / np.sqrt(len(sums)))
    other = table.assign(died=np.r_[~table.died[:1], table.died[1:]])
    assert abs(np.corrcoef(noise, kept(other).sketch.sums - sums + noise)[0, 1]) < 4 / np.sqrt(len(sums))


def test_an_earlier_formats_record_is_used_and_not_carried_forward():
    saved = json.loads((FORMATS / "v4/table/encoding.json").read_text())
    table, old = (
        pd.read_csv(FORMATS / "v4/table.csv")[["x", "g", "y"]],
        RowRecord.from_json(current_encoding(saved)),
    )
    assert old.shared(RowRecord.of(table[100:].sample(frac=1, random_state=0)))
    later = as_saved((old + RowRecord.of(rows(50, 0))).to_json())
    assert later["sketch"] is None and saved["fingerprint"] not in str(later)
    assert RowRecord.from_json(later).shared(RowRecord.of(table))
