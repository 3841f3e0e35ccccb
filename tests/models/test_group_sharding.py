from types import SimpleNamespace

import numpy as np
import pytest

from consensus_bary.core import ConsensusBaryWarning, InputError
from consensus_bary.core.groups import Factor, Groups
from consensus_bary.models.group_sharding import check_crossed_levels, deal_groups


def factors_of(*columns):
    return tuple(Factor("g", tuple(range(rows.max() + 1)), np.zeros((0, 1)), rows) for rows in columns)


def deal(shards, *columns, asked=True):
    settings = SimpleNamespace(flat_only=None, executable=None, shards=shards if asked else None, seed=0)
    return deal_groups(Groups(0, factors_of(*columns)), shards, settings)


def stays_whole(levels, assignment):
    return len(set(zip(levels, assignment, strict=True))) == len(set(levels))


@pytest.mark.parametrize("seed", range(10))
def test_groups_stay_whole_and_no_shard_is_ahead_by_more_than_a_group(seed):
    rng = np.random.default_rng(seed)
    levels, shards = rng.zipf(1.3, 3_000) % 500, rng.integers(2, 12)
    sizes = np.bincount(assignment := deal(shards, levels))
    assert stays_whole(levels, assignment) and len(sizes) == shards
    assert np.ptp(sizes) <= np.bincount(levels).max()


def test_a_group_with_half_the_rows_has_company_and_the_rest_are_even():
    levels = np.r_[np.zeros(600, int), 1 + np.arange(600) // 3]
    assignment = deal(4, levels)
    assert len(set(levels[assignment == assignment[0]])) == 5
    assert np.ptp(np.delete(np.bincount(assignment), assignment[0])) <= 3


def test_nested_factors_go_by_the_outer_one_and_crossed_ones_by_the_larger():
    rows = np.arange(2_000)
    assert stays_whole(rows // 50, deal(4, rows // 5, rows // 50))
    assert stays_whole(rows // 5, deal(4, rows % 40, rows // 5))


def test_there_are_no_more_shards_than_groups():
    with pytest.warns(ConsensusBaryWarning, match="3 groups"):
        assert deal(8, np.arange(30) % 3).max() == 2
    assert deal(8, np.arange(30) % 3, asked=False).max() == 0


def test_only_a_programs_crossed_factors_have_a_limit_on_their_levels():
    rows = np.arange(44_000)
    check_crossed_levels(factors_of(rows // 2, rows // 4))
    assert deal(2, rows // 2, rows % 11_000).max() == 1
    with pytest.raises(InputError, match="11,000 is over the limit"):
        check_crossed_levels(factors_of(rows // 2, rows % 11_000))


def test_a_tie_between_crossed_factors_does_not_lift_the_limit():
    rows = np.arange(44_000)
    check_crossed_levels(factors_of(rows // 4, 10_999 - rows // 4))
    for others in ([], [rows % 7], [rows // 2]):
        with pytest.raises(InputError, match="11,000 is over the limit"):
            check_crossed_levels(factors_of(rows // 4, rows % 11_000, *others))


def test_levels_that_a_program_declares_count_though_no_row_has_them():
    rows = np.arange(44_000)
    with pytest.raises(InputError, match="11,000 is over the limit"):
        check_crossed_levels(factors_of(rows % 11_000, rows // 440 * 200))
