"""Two tables at hand: exports that repeat rows, and honest batches that look as if they did."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from consensus_bary.formula.design.overlap import joint_codes, shared_rows


def shared(old, new, predictors):
    both = pd.concat([old, new])
    others = [joint_codes([both[name].to_numpy()]) for name in both if name not in ("y", *predictors)]
    keys = joint_codes([both[name].to_numpy() for name in predictors])
    return shared_rows(joint_codes([both.y.to_numpy()]), keys, others, old.arm.to_numpy())


def patients(rng, rows):
    table = pd.DataFrame({"arm": rng.integers(2, size=rows), "sex": rng.integers(2, size=rows)})
    return table.assign(y=rng.binomial(1, 0.2 + 0.2 * table.arm), age=rng.integers(30, 80, rows))


def numbered(rng, rows):
    """Each batch counts from zero, and has its outcome in words too."""
    table = patients(rng, rows).assign(id=np.arange(rows))
    return table.assign(status=np.where(table.y, "dead", "alive")).drop(columns="age")


def doses(rng, rows, slope=3):
    """Each batch has the same 100 doses."""
    dose = np.resize(np.linspace(-2, 2, 100), rows)
    return pd.DataFrame({"arm": dose, "sex": 0, "y": rng.binomial(1, expit(slope * dose))})


def nearly_separated(rng, rows):
    return doses(rng, rows, slope=15)


def counts(rng, rows):
    return doses(rng, rows).assign(y=lambda table: rng.poisson(np.exp(2 + table.arm)))


def rare_events(rng, rows):
    return numbered(rng, rows).assign(y=rng.binomial(1, 0.01, rows))


def measured(rng, rows):
    x = rng.normal(size=rows)
    return pd.DataFrame({"arm": x.round(2), "sex": 0, "y": rng.normal(x).round(2)})


HONEST = [patients, numbered, doses, nearly_separated, counts, rare_events, measured]
SIZES = [(100, 100), (100, 300), (100, 2_000), (1_000, 1_100), (2_000, 200)]


@pytest.mark.parametrize("batch", HONEST)
def test_honest_batches_pass(batch):
    rng = np.random.default_rng(0)
    for old, new in SIZES * 2:
        assert not shared(batch(rng, old), batch(rng, new), ["arm", "sex"])


def test_a_shuffled_export_of_discrete_rows_shows_despite_corrections_and_deletions():
    rng = np.random.default_rng(0)
    export = patients(rng, 1_100)
    old = export[:1_000].assign(exported="May")
    export.loc[:2, "y"] = 1 - export.y[:3]
    new = export.drop(range(10, 15)).sample(frac=1, random_state=0).assign(exported="June")
    assert shared(old, new, ["arm", "sex"]) > 980


@pytest.mark.parametrize("identifier", ["id", "arm"])
def test_a_shuffled_tenth_shows_if_any_column_tells_the_rows_apart(identifier):
    rng = np.random.default_rng(0)
    rows = patients(rng, 1_140).drop(columns="age").assign(**{identifier: rng.normal(size=1_140)})
    assert shared(rows[:600], rows[540:].sample(frac=1, random_state=0), ["arm", "sex"]) == 60
