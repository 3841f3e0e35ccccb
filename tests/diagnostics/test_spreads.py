import numpy as np
import pytest
from scipy import stats

from consensus_bary.diagnostics.spreads import spread_deficits, uncertain_spreads


@pytest.mark.parametrize("law", [*map(stats.lognorm, (1.0, 1.2, 1.5, 2.5)), *map(stats.t, (2.2, 3))])
def test_an_sd_that_is_far_off_is_next_to_never_passed(law):
    chains = law.rvs((4, 2_500, 200), random_state=0)
    named = {int(spread.parameter) for spread in uncertain_spreads(chains, list(map(str, range(200))))}
    wrong = set(np.flatnonzero(np.abs(chains.std((0, 1)) / law.std() - 1) > 0.15))
    assert len(wrong - named) <= 4


@pytest.mark.parametrize(
    "law", [stats.norm(), stats.expon(), stats.t(8), stats.lognorm(0.5), stats.uniform()]
)
def test_light_tails_and_constants_raise_no_alarm(law):
    chains = law.rvs((4, 1_000, 100), random_state=0)
    chains[..., 0] = 1.0
    assert uncertain_spreads(chains, list(map(str, range(100)))) == []


def test_weights_show_a_tail_that_no_draw_reached():
    rng = np.random.default_rng(0)
    points = rng.normal(0, [30, 3], (20_000, 2))
    density = (
        0.999 * stats.norm.pdf(points[:, 0]) + 0.001 * stats.norm.pdf(points[:, 0], 0, 30)
    ) * stats.norm.pdf(points[:, 1])
    weights = density / stats.norm.pdf(points, 0, [30, 3]).prod(1)
    deficits = spread_deficits(points, weights / weights.sum(), rng.normal(size=(10_000, 2)))
    assert deficits == pytest.approx([np.sqrt(1.9) - 1, 0], abs=0.1)
