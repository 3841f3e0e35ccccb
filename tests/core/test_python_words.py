import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.core import warn
from consensus_bary.core.python_words import for_caller


@pytest.fixture(autouse=True)
def _in_python(monkeypatch):
    monkeypatch.setattr("consensus_bary.core.python_words.keeps_flags", False)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use --finish exact.", 'Use `finish="exact"`.'),
        ("Raise --out-draws for longer chains.", "Raise `out_draws` for longer chains."),
        ("Leave out --no-refine, or add --force too.", "Leave out `refine=False`, or add `force=True` too."),
        ("try --family zero-inflated-negbin.", 'try `family="zero-inflated-negbin"`.'),
        ("--family must be given, with --shards 1", "`family` must be given, with `shards=1`"),
        ("as `--sampler embedded` would", 'as `sampler="embedded"` would'),
        ("Give Dask's workers a longer --lifetime.", None),
        ("Then run `consensus-bary combine DIR --force`.", None),
        ("The column `a --seed b` has '--force', in runs/--out.", None),
    ],
)
def test_flags_become_arguments_and_the_users_text_stays(message, expected):
    assert for_caller(message) == (expected or message)


def test_errors_and_warnings_name_arguments():
    with pytest.raises(cb.InputError, match=r"^`out_draws` must be a whole number"):
        cb.run("bike", out_draws=1)
    with pytest.raises(
        cb.InputError, match=r"^`prior_scale` goes with a table and a formula, not with `model`"
    ):
        cb.run(pd.DataFrame(), model="m.stan", prior_scale=1, workers=1)
    with pytest.warns(cb.ConsensusBaryWarning, match="`prior_scale` widens it"):
        warn("--prior-scale widens it.")
