import numpy as np

from consensus_bary.core.numerics.moments import pool

GROUPS, WEIGHTS = [np.arange(4), np.arange(12)], np.array([0.5, 0.5])


def test_the_group_that_runs_out_first_caps_the_pool():
    assert [part.tolist() for part in pool(GROUPS, WEIGHTS, 100)] == [[0, 1, 2, 3], [0, 3, 7, 11]]


def test_with_repeats_the_pool_has_the_effective_size():
    short, long = pool(GROUPS, WEIGHTS, 100, repeats=True)
    assert (len(short), len(long), set(short)) == (6, 6, {0, 1, 2, 3})
