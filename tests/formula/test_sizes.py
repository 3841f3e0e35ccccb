"""A formula that would fill the memory is refused before it does."""

import tracemalloc

import pytest

import consensus_bary as cb
from tests.regressions import load, training_of

NAMES = [f"v{number}" for number in range(30)]


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("poly(x, 5000)", "over 1,000 columns"),
        ("poly(x, degree=10^8, raw=TRUE)", "over 1,000 columns"),
        ("ns(x, 1e9)", "over 1,000 columns"),
        ("ns(x, knots=seq(0, 1, 1e-5))", "Give fewer knots"),
        ("bs(x, df=50000)", "Lower df"),
        ("bs(x, degree=5000)", "Lower degree"),
        ("cr(x, df=50000)", "Lower df"),
        ("hashed(k, levels=10^8)", "Lower levels"),
        ("cut(x, 1e9)", "intervals"),
        ("cut(x, seq(-9, 9, 1e-7))", "has a sequence of over"),
        ("cut(x, seq(-9, 9, length.out=10^9))", "has a sequence of over"),
        ("I(k %in% 1:400000000)", "has a sequence of over"),
        ("I(k %in% 1:1e9)", "has a sequence of over"),
        (f"({' + '.join(NAMES)})^8", "too many interactions"),
        ("(x + z + k)^1000000", "too many interactions"),
        pytest.param(" * ".join(NAMES), "too many interactions", marks=pytest.mark.slow),
        (":".join(f"I({name} > 0)" for name in NAMES[:12]), "design columns"),
    ],
)
def test_a_huge_term_is_refused_at_once(table, terms, cause):
    table = table.assign(**dict.fromkeys(NAMES, table.x))
    tracemalloc.start()
    try:
        with pytest.raises(cb.InputError, match=cause):
            load(table, f"y ~ {terms}")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
def test_crossed_logicals_are_not_taken_for_too_many_columns(table):
    terms = " * ".join(f"I(x > {number / 10})" for number in range(7))
    assert len(training_of(table, f"y ~ {terms}")[0].columns) == 2**7
