"""A Weibull study's batches, as they were answered and with parts of the answers withheld or spoilt."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from consensus_bary.core.settings import RunSettings
from consensus_bary.sites.batches.judging import judged, searched_scales
from consensus_bary.sites.batches.profiles import far_better_place, is_left_unanswered, is_searched
from consensus_bary.sites.batches.proposals import Planner
from consensus_bary.sites.batches.weighing import Weighing
from consensus_bary.sites.folder import StudyFolder
from consensus_bary.sites.knowledge import Knowledge
from tests.sites.studies import study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::consensus_bary.ConsensusBaryWarning")]
FORMULA = "Surv(time, died) ~ 1"


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """Follow-up ends before the Weibull scale, so at a large shape every hazard vanishes."""
    times = 3_000 * np.random.default_rng(0).standard_exponential(600)
    table = pd.DataFrame({"time": np.minimum(times, 2_000), "died": (times < 2_000).astype(int)})
    folder = tmp_path_factory.mktemp("trial")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setitem(os.environ, "CONSENSUS_BARY_RECORD", str(folder / "record"))
        result = study({"a": table[:300], "b": table[300:]}, FORMULA, "weibull", allow_small=True)
    saved = StudyFolder.open(folder / "study")
    known = Knowledge(saved, RunSettings(formula=FORMULA, family="weibull"), saved.state.exchange - 1)
    return table, result, known.history


def withheld(history, points=lambda at: at[:, 0] > np.inf, stops=lambda at: at[:, 0] > np.inf):
    """The first site leaves out the points and the stops that these pick."""
    return [
        replace(
            one,
            parts=[
                one.parts[0].without(points(one.batch.points), stops(one.batch.grid_points)),
                one.parts[1],
            ],
        )
        for one in history
    ]


def findings(history):
    weighing = Weighing(history, history[0].regression, 0)
    return judged(weighing.posterior(1_000), weighing.draws(1_000), history, history[0].regression).findings


def test_a_weibull_study_ends_soon_and_meets_a_grid(trial):
    table, result, _ = trial
    assert result.verdict == "ok" and result.metrics["study"]["exchanges"] <= 5
    eta, log_shape = np.meshgrid(np.linspace(7.5, 8.7, 61), np.linspace(-0.4, 0.4, 61))
    z = np.exp(log_shape)[..., None] * (np.log(table.time.to_numpy()) - eta[..., None])
    logs = (table.died.to_numpy() * (z + log_shape[..., None]) - np.exp(z)).sum(-1)
    weights = np.exp(logs - logs.max())
    assert max(weights[[0, -1]].max(), weights[:, [0, -1]].max()) < 1e-4
    # The grid has flat priors. The default ones are too wide to move the posterior by this much.
    for name, values in {"intercept": eta, "shape": np.exp(log_shape)}.items():
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        draws = result.posterior.posterior[name].to_numpy()
        assert abs(draws.mean() - mean) < 0.06 * sd
        assert draws.std() == pytest.approx(sd, rel=0.03)


def test_an_unfinished_climb_is_not_followed(trial):
    """Newton's parabola at the largest shape has its top far above the true mode."""
    assert far_better_place(trial[2][0]) is None


@pytest.mark.parametrize(("beyond", "levels"), [(5, []), (2.7, ["warning"]), (1, ["failed"])])
def test_unanswered_points_count_by_the_mass_that_they_may_hold(trial, beyond, levels):
    fit = Weighing(trial[2], trial[2][0].regression, 0).fit
    history = withheld(trial[2], points=lambda at: fit.standardised(at)[:, 0] > beyond)
    assert history[0].is_unanswered.any()
    found = findings(history)
    assert [one.status for one in found] == levels
    assert all("unanswered" in one.reason for one in found)


def test_unanswered_stops_matter_only_where_a_mode_could_lie(trial):
    history = [*trial[2], trial[2][-1]]
    assert is_searched(withheld(history, stops=lambda at: at[:, 1] > 0.6))
    hidden = withheld(history, stops=lambda at: at[:, 1] < -2)
    assert not is_searched(hidden) and is_left_unanswered(hidden)
    assert [one.status for one in findings(hidden)] == ["unverified"]


@pytest.mark.parametrize("size", [1e12, 1e25, 1e90, 1e200])
def test_answers_from_far_off_still_lead_to_a_batch(trial, size):
    first = trial[2][0]
    rng = np.random.default_rng(0)
    part = first.parts[0]
    wild = replace(
        part,
        values=-(size ** rng.random(part.values.shape)),
        gradients=rng.normal(size=part.gradients.shape) * size ** rng.random(part.gradients.shape),
        grid_point_values=-(size ** rng.random(part.grid_point_values.shape)),
        probe_gradients=rng.normal(0, size, part.probe_gradients.shape),
    )
    planner = Planner(first.regression, searched_scales(first.regression), 300)
    batch = planner.after([replace(first, parts=[wild])], rng)
    assert np.isfinite(batch.points).all() and np.isfinite(batch.grid_points).all()
