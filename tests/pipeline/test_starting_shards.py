"""By default a regression samples only enough shards to start from."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import consensus_bary as cb
from consensus_bary.routes import plan
from tests.oracles import converged
from tests.support import cli, count_table, flags, matrix

pytestmark = pytest.mark.slow

OPTIONS = {"formula": "y ~ x + g", "family": "poisson"}


def test_the_rows_of_unsampled_shards_count_in_the_result(monkeypatch):
    monkeypatch.setattr(plan, "_STARTING_ROWS", 1)
    table, options = count_table(20_000), OPTIONS | {"method": "gaussian", "workers": 1}
    result = cb.run(table, **options, out="run")
    fit = converged(smf.poisson(OPTIONS["formula"], table).fit(disp=0))
    order = ["Intercept", "x", "g[T.b]", "g[T.c]"]
    truth = fit.params[order].to_numpy(), fit.cov_params().loc[order, order].to_numpy()
    assert result.verdict == "ok" and "from 2 of 4 shards" in repr(cb.load("run"))
    assert cb.bw_uvp(matrix(result.posterior), truth, whitened=True) < 0.05
    assert cb.bw_uvp(matrix(result.barycenter), truth, whitened=True) > 5
    assert len(cb.run(table, **options, refine=False, draws=400).shards) == 4


def test_the_command_merges_in_another_process_to_the_same_draws():
    count_table().to_csv("t.csv", index=False)
    done = cli("run", "t.csv", *flags(OPTIONS), "--out", "command", "--workers", 1)
    assert done.returncode == 0, done.stderr
    there, here = cb.load("command"), cb.run("t.csv", **OPTIONS, workers=1)
    np.testing.assert_array_equal(matrix(there.posterior), matrix(here.posterior))
    assert there.metrics["solver"]["history"] == here.metrics["solver"]["history"]
