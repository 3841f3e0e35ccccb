"""The priors of a censored outcome follow its own spread, and not that of its limits."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from consensus_bary.core.numerics.peaks import laplace_approximation
from consensus_bary.output.folder.files import as_saved
from consensus_bary.output.folder.run_folder import read_folder
from consensus_bary.postprocess.redraw import reload_model
from consensus_bary.regression.design.summary import Summary
from consensus_bary.regression.loading.table import load_dataset
from consensus_bary.regression.specification import Specification
from tests.regressions import Here, load, settings, whole_model

TOBIT = 'Surv(y, seen, type="left") ~ x'


def tobit(rows=1_500):
    """About one row in forty is above the limit."""
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    y = -22 + 5 * x + 10 * noise
    return pd.DataFrame({"x": x, "y": np.maximum(y, 0), "seen": 1 * (y > 0)})


def most_likely(rows, columns):
    """A tobit's coefficients and sigma."""

    def deviance(point):
        law = stats.norm(columns @ point[:-1], np.exp(point[-1]))
        return -np.where(rows.seen, law.logpdf(rows.y), law.logcdf(rows.y)).sum()

    found = optimize.minimize(deviance, np.eye(columns.shape[1] + 1)[-1] * 2, method="Nelder-Mead")
    assert found.success
    return np.r_[found.x[:-1], np.exp(found.x[-1])]


def saved_of(unsplit):
    return as_saved(unsplit.split(1).training.specification)


def test_a_tobit_is_scaled_by_its_fit_and_ends_at_its_most_likely_values():
    rows = tobit()
    model = whole_model(rows, TOBIT)
    np.testing.assert_allclose(
        model.regression.scaling.outcome, most_likely(rows, np.ones((1_500, 1))), rtol=0.05
    )
    fit = laplace_approximation(model.density, np.zeros(3))
    sds = model.constrain(fit.sample(2_000, np.random.default_rng(0))).std(0)
    errors = model.constrain(fit.mean[None])[0] - most_likely(rows, np.c_[np.ones(1_500), rows.x])
    assert np.abs(errors / sds).max() < 0.2


def test_a_folder_has_the_scale_of_its_table_even_if_one_file_has_no_event(tmp_path):
    rows = tobit().sort_values("y")
    for number in range(3):
        rows.iloc[500 * number : 500 * (number + 1)].to_parquet(tmp_path / f"{number}.parquet", index=False)
    of_folder = saved_of(load_dataset(str(tmp_path), settings(TOBIT), Here()))
    expected = saved_of(load(rows, TOBIT))["scaling"]["outcome"]
    np.testing.assert_allclose(of_folder["scaling"]["outcome"], expected, rtol=1e-3)


def test_sites_pool_their_fits_through_what_they_send():
    rows = tobit(6_000)
    parts = [load(rows[k::2], TOBIT).split(1).training for k in range(2)]
    structure = Specification.from_json(as_saved(parts[0].specification), parts[0].encoding.family).structure
    first, second = (Summary.from_json(as_saved(part.specification)["summary"], structure) for part in parts)
    pooled = Specification.of(structure, first + second, settings(TOBIT))
    np.testing.assert_allclose(pooled.scaling.outcome, most_likely(rows, np.ones((6_000, 1))), rtol=0.15)


def test_the_intercept_of_rare_events_is_centred_far_beyond_the_follow_up():
    times = np.exp(8) * np.random.default_rng(0).weibull(0.5, 20_000)
    rows = pd.DataFrame({"y": np.minimum(times, 1), "died": 1 * (times < 1)})
    location = saved_of(load(rows, "Surv(y, died) ~ 1", "weibull"))["priors"]["prior_location"][0]
    assert abs(location - 8) < 2  # Its standard error is about 0.4, and the recorded times give 0.


@pytest.mark.filterwarnings("ignore:.*censored on the same side")
def test_rows_without_any_event_still_have_a_finite_scale():
    rows = tobit(200).assign(seen=0, y=np.linspace(0, 1, 200))
    centre, spread = saved_of(load(rows, TOBIT))["scaling"]["outcome"]
    assert -100 < centre < 0.5 and 0.01 < spread < 100


def test_an_old_folder_is_reloaded_with_the_priors_that_it_had(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "output" / "formats" / "v5", tmp_path, dirs_exist_ok=True)
    contents = read_folder(Path("censored"))
    model = reload_model(Path("censored"), contents, "table.csv", Here()).builder(None)()
    location = model.regression.priors["prior_location"][0]
    assert location == pytest.approx(np.log(pd.read_csv("table.csv").y.mean()))
