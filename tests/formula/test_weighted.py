"""A row of weight 3 counts as three rows. The oracle is the table with its rows repeated."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from tests.regressions import encode_again, load, training_of

pytestmark = pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")
TERMS = [
    "scale(x) + center(z) + standardize(k) + scale(log(z), center=FALSE) + scale(x * z, 2, TRUE, 0)",
    "poly(x, 4) + poly(scale(z), 2) + poly(k, 2, raw=TRUE)",
    "ns(x, df=4) + ns(z, 3, Boundary.knots=c(1.2, 1.8)) + ns(people, knots=quantile(people, c(0.3, 0.7)))",
    "bs(x, df=6) + bs(z, 3) + bs(people, df=4, degree=1, lower_bound=4e6, extrapolation='clip')",
    "cr(x, df=4, constraints='center') + cc(z, df=3)",
    "cut(x, 3) + cut(z, quantile(z), include.lowest=TRUE) + I(k > median(k))",
    "I((x - mean(x)) / sd(x)) + I(z / var(z)) + I(x - mean(p)) + I(x * mean(c(1, 3)))",
    "I(x / x.std()) + I(z / np.std(z)) + I(k / k.values.var()) + I(x / x.std(ddof=0)) + I(z / np.max(z))",
    "I(x - x.quantile(0.37)) + I(z - np.percentile(z, 8)) + I(k - k.sum() / len(k)) + offset(z - z.median())",
    "I((when - when.median()).dt.days) + I(((when - when.mean()).dt.total_seconds() / 1e9))",
]


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("count", [25, 200])
def test_terms_are_those_of_the_repeated_rows(table, terms, count):
    table = table.head(count).assign(n=np.random.default_rng(count).geometric(0.25, count) - 1)
    repeated = training_of(table.loc[table.index.repeat(table.n)], f"y ~ {terms}")[1]
    encoding, rows, _ = training_of(table, f"y | weights(n) ~ {terms}")
    kept = table[table.n > 0]
    for ours in (rows, encode_again(encoding, kept.drop(columns="n"))[0]):
        np.testing.assert_allclose(np.repeat(ours.x, kept.n, axis=0), repeated.x, atol=1e-8)
        if ours.offset is not None:
            np.testing.assert_allclose(np.repeat(ours.offset, kept.n), repeated.offset, atol=1e-8)


def test_memory_does_not_grow_with_the_weights():
    table = pd.DataFrame({"y": [1, 3, 2, 5], "x": [0, 1, 2, 4], "n": np.array([1, 1, 1, 5]) * 10**8})
    tracemalloc.start()
    rows = training_of(table, "y ~ center(x) + I(x / median(x))", weights="n")[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(rows.x[:, 1:].T, [table.x - 23 / 8, table.x / 4])
    assert peak < 10**8


@pytest.mark.parametrize(
    "term", ["x.rank()", "I(x - x[x > 0].mean())", "scale(x.groupby(k).transform('mean'))", "I(x / x.sem())"]
)
def test_a_term_that_would_ignore_the_weights_is_refused(table, term):
    with pytest.raises(cb.InputError, match="cannot count a row of weight 3 as three"):
        load(table, f"y | weights(k) ~ {term}")


def test_survey_weights_are_refused_before_any_term_uses_them(table):
    with pytest.raises(cb.InputError, match=re.compile("Survey weights are something else.*post-strat")):
        load(table, "y | weights(x) ~ scale(z)")
