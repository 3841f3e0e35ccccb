"""The pieces of a stand-in, and the errors that it passes on, against closed forms."""

from dataclasses import replace

import numpy as np
import orjson
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from consensus_bary.core.draws import Draws, Layout
from consensus_bary.core.numerics import Mixture
from consensus_bary.core.numerics.error_rays import RADII, ErrorRays
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.core.numerics.low_modes import LowMode
from consensus_bary.core.numerics.peaks import Mode
from consensus_bary.core.numerics.ridges import Ridges
from consensus_bary.diagnostics.evidence import Verdict
from consensus_bary.finish.posterior import Posterior
from consensus_bary.output.folder.files import json_bytes
from consensus_bary.regression.update.inherited import Inherited, judged_on
from consensus_bary.regression.update.normal_sums import NormalSums, RowSums
from consensus_bary.regression.update.saved_stand_in import SavedStandIn
from consensus_bary.regression.update.stand_in import StandIn

DIM = 6
STANDARD = Mixture.gaussian(np.zeros(DIM), np.eye(DIM))
AXES = np.eye(DIM)


def rays_of(true, seed=0):
    return ErrorRays.measure(true, STANDARD.density, STANDARD, np.array(RADII), np.random.default_rng(seed))


def shifted(by):
    return Mixture.gaussian(by, np.eye(DIM)).density


def judged(rays=(), low_modes=(), mean=0 * AXES[0], density=None, rival=None):
    """Return a standard normal result at this mean, which rests on a standard normal stand-in."""
    draws = STANDARD.matched_sample(2_000, np.random.default_rng(1))
    earlier = Inherited(
        StandIn("old", STANDARD.density, draws, rays, low_modes, rival=rival), AXES, np.zeros(DIM)
    )
    nothing = Draws(Layout(), draws[:, :0], (len(draws),))
    posterior = Posterior(nothing, [], {}, STANDARD, density=density)
    posterior = judged_on(posterior, draws + mean, [earlier], list("abcdef"))
    return Verdict(tuple(posterior.findings)).status, posterior


def test_small_errors_of_one_sign_add_up_in_the_worst_parameter_and_opposite_ones_cancel():
    up = rays_of(shifted(AXES[2] / 16))
    down = rays_of(shifted(-AXES[2] / 16))
    assert judged((up,))[0] == judged((up, down) * 4)[0] == "ok"
    status, posterior = judged((up,) * 4)
    assert status == "warning"
    assert posterior.evidence["worst_inherited"] == {"parameter": "c", "error": pytest.approx(0.25, abs=0.01)}
    assert len(posterior.stand_in.rays) == 4


def test_an_error_that_no_axis_shows_is_seen():
    def twisted(points):
        a, b, c = points[:, :3].T
        values, gradients = STANDARD.density(points)
        gradients[:, :3] += 0.03 * np.column_stack([b * c, a * c, a * b])
        return values + 0.03 * a * b * c, gradients

    # At this mean, the twist moves each of the three by 0.03 × 5² or more.
    assert judged((rays_of(twisted),), mean=5 * AXES[:3].sum(0))[0] != "ok"


def test_a_result_is_ok_only_as_far_as_the_rays_reach():
    measured = rays_of(STANDARD.density)
    rng = np.random.default_rng(0)
    unmeasured = ErrorRays.of_draws(STANDARD.sample(10_000, rng), 0.999, rng)
    assert judged((measured,), mean=20 * AXES[0])[0] == "ok"
    statuses = [judged((unmeasured,), mean=distance * AXES[0])[0] for distance in (0, 3.5, 20)]
    assert statuses == ["ok", "warning", "failed"]


def test_a_stand_in_that_was_not_measured_is_judged_by_its_rival():
    rng = np.random.default_rng(0)
    rays = ErrorRays.of_draws(STANDARD.sample(10_000, rng), 0.999, rng)
    status, posterior = judged((rays,), rival=Mixture.gaussian(0.3 * AXES[1], AXES))
    assert status == "warning"
    assert posterior.evidence["worst_inherited"]["error"] == pytest.approx(0.3, abs=0.03)


def test_a_row_that_makes_a_wall_far_out_is_not_in_the_rays():
    def saved(row):
        def walled(points):
            values, gradients = STANDARD.density(points)
            rates = np.exp(np.minimum(points @ row - 50, 300))
            return values - rates, gradients - rates[:, None] * row

        rays = rays_of(walled)
        assert judged((rays,), mean=25 * AXES[0])[0] == "failed"
        return json_bytes([rays.signed[: 2 * DIM], rays.margins[: 2 * DIM], rays.reach[: 2 * DIM]])

    assert saved(np.array([4.5, 0.3, 0.1, 0, 0.2, 0])) == saved(np.array([4.2, -0.4, 0, 0.3, 0.1, 0.2]))


@pytest.mark.parametrize(("pull", "status"), [(0.0, "ok"), (4.0, "failed")])
def test_a_low_mode_is_weighed_with_the_new_rows(pull, status):
    """The new rows gain `pull` nats for each unit towards the mode, from the second unit on."""
    mode = LowMode.of(Mode(15 * AXES[0], 0.0, AXES / 4), -40.0)

    def density(points):
        values, gradients = STANDARD.density(points)
        gradients[:, 0] += pull * (points[:, 0] > 2)
        return values + pull * np.maximum(points[:, 0] - 2, 0), gradients

    found, posterior = judged(low_modes=(mode,), density=density)
    assert found == status
    assert posterior.stand_in.low_modes[0].height == pytest.approx(-40 + 13 * pull + pull**2 / 8, abs=0.1)


def test_ridges_correct_a_gaussian_for_a_skewed_density():
    rng = np.random.default_rng(0)
    mixing = np.array([[1.0, 0.5], [0.0, 2.0]])
    points = np.log(rng.gamma(3, size=(1_000, 2))) @ np.linalg.inv(mixing).T
    about = Mixture.gaussian(points.mean(0), np.cov(points.T))
    gaps = (3 - np.exp(points @ mixing.T)) @ mixing - Expansion.gaussian(about)(points)[1]
    ridges, _ = Ridges.of(about, points[:500], gaps[:500], np.ones(500), rng)
    assert np.abs(ridges(points[500:])[1] - gaps[500:]).mean() < np.abs(gaps).mean() / 10
    numeric = approx_fprime(points[0], lambda at: ridges(at[None])[0][0])
    np.testing.assert_allclose(ridges(points[:1])[1][0], numeric, atol=1e-4)


def sums_of(sizes, seed):
    """Return the sums of a table with groups of these sizes, and its columns and groups."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    columns = np.random.default_rng(seed).normal(size=(len(groups), 3))
    members = np.eye(len(sizes))[groups]
    by_group = members.T @ np.column_stack([np.ones(len(groups)), columns])
    return NormalSums.of([RowSums(len(groups), columns.T @ columns, by_group)]), columns, members


def test_sums_give_the_marginal_likelihood_of_two_tables():
    parts = [sums_of([2] * 8 + [5] * 9, 0), sums_of([5] * 8 + [1] * 8, 1)]
    sums = parts[0][0] + parts[1][0]
    points = np.random.default_rng(2).normal(size=(5, 4))

    def exact(point):
        total = 0.0
        for _, columns, members in parts:
            cov = np.exp(2 * point[2]) * np.eye(len(members)) + np.exp(2 * point[3]) * members @ members.T
            total += stats.multivariate_normal.logpdf(columns[:, 2], columns[:, :2] @ point[:2], cov)
        return total

    values, gradients = sums(points)
    assert sums.is_exact and np.ptp(values - list(map(exact, points))) < 1e-7
    np.testing.assert_allclose(gradients[0], approx_fprime(points[0], exact, 1e-7), rtol=1e-3, atol=1e-2)


def test_a_group_of_a_rare_size_has_no_sums_of_its_own():
    sums = sums_of([1] + [4] * 10 + [6] * 10 + [30], 0)[0]
    assert sums.counts.tolist() == [11, 11] and not sums.is_exact
    assert sums_of([4] * 7, 0)[0] is None


def test_a_saved_stand_in_reads_back_and_a_damaged_one_is_refused():
    rays = rays_of(shifted(AXES[0] / 8))
    saved = SavedStandIn(polynomial=Expansion.gaussian(STANDARD), rays=(rays,))
    read = SavedStandIn.from_json(orjson.loads(json_bytes(saved)), DIM)
    assert json_bytes(read) == json_bytes(saved)
    damaged = replace(saved, rays=(replace(rays, reach=rays.reach[1:]),))
    with pytest.raises(ValueError, match="finite numbers"):
        SavedStandIn.from_json(orjson.loads(json_bytes(damaged)), DIM)
