import re

import numpy as np
import pandas as pd
import pytest

import consensus_bary as cb
from consensus_bary.output.folder.run_folder import read_folder
from consensus_bary.output.report.page import write_report
from tests.any_arviz import scores
from tests.regression.prediction.runs import run_at
from tests.support import count_table


@pytest.mark.parametrize(
    ("family", "draw", "advice"),
    [
        ("poisson", lambda rng, n: rng.negative_binomial(1, 0.25, n), "overdispersed.*--family negbin"),
        ("poisson", lambda rng, n: rng.poisson(4, n) * (rng.random(n) > 0.3), "zeros.*zero-inflated-poisson"),
        ("poisson", lambda rng, n: rng.binomial(6, 0.6, n), "underdispersed"),
        ("gaussian", lambda rng, n: 100 + rng.standard_t(3, n), "heavier tails.*--family student"),
        ("gaussian", lambda rng, n: rng.gamma(2, size=n), "right.*--family gamma or lognormal"),
        ("lognormal", lambda rng, n: rng.gamma(1, size=n), "left.*--family gamma"),
    ],
)
def test_a_clear_misfit_names_the_family_to_try(family, draw, advice):
    y = draw(np.random.default_rng(0), 3_000)
    scaled = np.log(y) if family == "lognormal" else y
    point = {"intercept": np.log(y.mean()) if family == "poisson" else scaled.mean(), "sigma": scaled.std()}
    counts = pd.Series(y, name="y").value_counts().reset_index()
    for table, weights in (({"y": y}, None), (counts, "count")):
        checks = run_at(point, table, "y ~ 1", family=family, weights=weights).metrics["predictive_checks"]
        assert checks["observations"] == 3_000 and re.search(advice, checks["misfit"])


def test_bike_is_overdispersed_and_its_folder_can_show_it(bike, tmp_path):
    assert bike.verdict == "ok" and "The counts are overdispersed" in repr(cb.load(bike.path))
    page = write_report(tmp_path, read_folder(bike.path)).read_text()
    assert all(part in page for part in ("--family negbin", 'alt="outcomes"', 'alt="calibration"'))


@pytest.mark.slow
def test_a_folder_of_parquet_files_is_checked_scored_and_predicted():
    table = count_table(12_000)
    table.to_parquet("parts", partition_cols=["g"])
    options = {"formula": "y ~ x + g", "family": "poisson", "method": "gaussian", "shards": 2, "draws": 400}
    result = cb.run("parts", **options, out_draws=200, workers=1)
    checks = result.metrics["predictive_checks"]
    assert checks["misfit"] is None and abs(checks["observations"] - 10_000) <= 3
    assert checks["statistics"]["zeros"]["observed"] == pytest.approx((table.y == 0).mean(), abs=0.004)
    assert scores(cb.loo(result)).elpd == pytest.approx(scores(cb.loo(result, table)).elpd)
    in_file_order = table.sort_values("g", kind="stable")
    np.testing.assert_allclose(cb.predict(result, "parts")["mean"], cb.predict(result, in_file_order)["mean"])


@pytest.mark.parametrize(("levels", "family"), [(5, "ordinal"), (2, "bernoulli")])
def test_a_gaussian_model_of_ratings_is_told_of_a_family_for_them(levels, family):
    table = pd.DataFrame({"y": 1 + np.random.default_rng(0).binomial(levels - 1, 0.5, 500)})
    result = run_at({"intercept": table.y.mean(), "sigma": table.y.std()}, table, "y ~ 1")
    assert result.metrics["predictive_checks"]["misfit"].endswith(f"try --family {family}.")
