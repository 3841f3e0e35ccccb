"""A Stan program's penalty counts once, although it is zero at most of the points that test its shards."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from consensus_bary.core.settings import RunSettings
from consensus_bary.execution.pool import open_pool
from consensus_bary.models.full_density import FullDensity
from consensus_bary.pipeline.load import load_own_program

pytestmark = pytest.mark.slow
Y = np.random.default_rng(0).normal(4.9, 1, 100)
PROGRAM = "data { int N; vector[N] y; } parameters { real b; } model { %s }"
LIKELIHOOD, HINGE = "normal_lpdf(y | b, 1)", "50 * square(b - 5)"


@pytest.fixture(scope="module")
def pool():
    with open_pool(1) as opened:
        yield opened


@pytest.mark.parametrize(
    "statements",
    [
        "y ~ normal(b, 1); target += -50 * fmax(0, b - 5)^2;",
        f"y ~ normal(b, 1); if (b > 5) target += -{HINGE};",
        f"target += {LIKELIHOOD} - (b > 5) * {HINGE};",
        f"if (b > 5) {{ y ~ normal(b, 1); target += -{HINGE}; }} else y ~ normal(b, 1);",
        f"real lp = {LIKELIHOOD}; if (b > 5) lp -= {HINGE}; target += lp;",
        f"target += b > 5 ? {LIKELIHOOD} - {HINGE} : {LIKELIHOOD};",
        f"target += fmin({LIKELIHOOD}, {LIKELIHOOD} - (b > 5) * {HINGE});",
    ],
)
def test_the_shards_add_up_on_both_sides_of_a_hinge(statements, pool):
    Path("hinge.stan").write_text(PROGRAM % statements)
    settings = RunSettings(model="hinge.stan", shards=4)
    model = load_own_program({"N": len(Y), "y": Y}, settings, pool, print).split(4)
    b = np.linspace(4, 6, 21)
    expected = stats.norm.logpdf(Y, b[:, None]).sum(1) - 50 * np.maximum(b - 5, 0) ** 2
    found = FullDensity(model, pool)(b[:, None])[0]
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-6)
