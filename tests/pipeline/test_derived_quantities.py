"""What a user's program derives is checked as its parameters are, whichever way the run ends."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import consensus_bary as cb

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")]
QUICK = {"progress": False, "workers": 1}
# Each rate exp(b) has an exponential prior and two rows, so its posterior is gamma(1 + its count, 3).
RATES = """
data { int N; int K; matrix[N, K] x; array[N] int y; }
parameters { vector[K] b; }
model { target += b - exp(b); y ~ poisson_log(x * b); }
generated quantities { %s }
"""


def run_rates(quantities, counts, **options):
    Path("rates.stan").write_text(RATES % quantities)
    size = len(counts)
    y = np.r_[counts, np.zeros(size, int)]
    data = {"N": 2 * size, "K": size, "x": np.vstack([np.eye(size)] * 2), "y": y}
    return cb.run(data, model="rates.stan", **QUICK | options)


def test_a_fit_that_is_too_narrow_only_in_a_generated_quantity_gives_way_to_chains():
    result = run_rates("vector[K] wait = exp(-b);", np.r_[np.full(5, 4), np.full(25, 100)], seed=2)
    assert result.metrics["finish"] == "exact"
    assert result.metrics["spread"]["parameter"].startswith("wait")
    law = stats.invgamma(5, scale=3)
    # Five independent entries, each with a quarter of its 10,000 draws effective.
    error = np.sqrt((law.stats("k") + 2) / (5 * 2_500)) / 2
    assert result.posterior.posterior.wait[..., :5].std() == pytest.approx(law.std(), rel=3 * error)


@pytest.mark.parametrize(
    ("finish", "options"), [("fit", {}), ("exact", {"finish": "exact", "method": "gaussian", "shards": 1})]
)
def test_an_sd_that_no_draws_settle_is_named_but_replicates_and_rare_events_are_not(finish, options):
    quantities = """
        real ratio = 1 / (b[1] - b[2]);
        int is_far = b[1] - b[2] > 0.14;
        array[N] real y_rep = student_t_rng(1.5, x * b, 1);
    """
    result = run_rates(quantities, [1_000, 1_000], out_draws=4_000, **options)
    assert result.metrics["finish"] == finish
    named = result.metrics.get("chains", result.metrics)["uncertain_spreads"]
    assert [spread["parameter"] for spread in named] == ["ratio"]
    assert result.verdict == "warning"
