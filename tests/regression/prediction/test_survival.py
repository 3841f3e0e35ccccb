import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.prediction.survival import kaplan_meier, turnbull
from tests.regression.prediction.runs import run_at


def test_both_curves_are_statsmodels_kaplan_meier_with_ties():
    rng = np.random.default_rng(0)
    y, is_event = np.ceil(rng.exponential(5, 300)), rng.random(300) < 0.6
    expected = SurvfuncRight(y, is_event)
    np.testing.assert_allclose(kaplan_meier(y, is_event, expected.surv_times), expected.surv_prob, atol=1e-12)
    seen = Observed(y, end=np.where(is_event, y, np.inf))
    np.testing.assert_allclose(turnbull(seen, expected.surv_times), expected.surv_prob, atol=1e-4)


def test_turnbulls_curve_of_single_inspections_is_the_share_not_yet_failed():
    y, has_failed = np.repeat([1.0, 2, 3], 10), np.r_[np.arange(10) < 2, np.arange(10) < 5, np.arange(10) < 9]
    seen = Observed(y, end=np.where(has_failed, -np.inf, np.inf))
    np.testing.assert_allclose(turnbull(seen, np.array([1.0, 2, 3])), [0.8, 0.5, 0.1], atol=1e-3)


@pytest.mark.parametrize("is_weibull", [True, False])
def test_the_check_sees_a_wrong_law_and_not_follow_up_that_depends_on_the_predictor(is_weibull):
    rng, rows = np.random.default_rng(0), 4_000
    x = rng.integers(2, size=rows)
    noise = (
        rng.weibull(1.5, rows)
        if is_weibull
        else np.exp(rng.choice([-1.2, 0.4], rows) + rng.normal(0, 0.2, rows))
    )
    time, end = np.exp(x) * noise, rng.uniform(0, np.where(x, 2.5, 5))
    table = pd.DataFrame({"x": x, "t": np.minimum(time, end), "e": time <= end})
    result = run_at(
        {"intercept": 0.0, "beta": [1.0], "shape": [1.5]}, table, "Surv(t, e) ~ x", family="weibull"
    )
    misfit = result.metrics["predictive_checks"]["misfit"]
    assert misfit is None if is_weibull else "try --family lognormal" in misfit
