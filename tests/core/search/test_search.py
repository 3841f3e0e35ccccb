import numpy as np
import pytest

from consensus_bary.core.numerics import Mixture
from consensus_bary.core.numerics.peaks import Mode
from consensus_bary.core.search.climbs import tops_of
from consensus_bary.core.search.modes import find_peaks, is_negligible
from consensus_bary.core.search.screening import bumps
from consensus_bary.core.search.starts import Start, at
from tests.densities import among_normals, normal, normal_mixture

STANDARD = Mixture.gaussian(np.zeros(2), np.eye(2))


@pytest.mark.parametrize("fit", [None, Mixture.gaussian(np.ones(2), np.array([[2.0, -1], [-1, 1]]))])
def test_a_held_coordinate_waits_for_the_others(fit):
    visited, density = [], normal(np.zeros(2), np.array([[1.0, 0.8], [0.8, 1.0]]))

    def watched(points):
        visited.extend(points)
        return density(points)

    (top,) = tops_of(watched, [Start(np.array([5.0, -3.0]), held=(0,))], fit)
    while_held = [point for point in visited if point[0] == pytest.approx(5)]
    np.testing.assert_allclose(while_held[-1], [5, 4], atol=0.02)
    np.testing.assert_allclose(top, 0, atol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_screening_offers_a_bump_and_nothing_around_a_single_peak(seed):
    rng = np.random.default_rng(seed)
    assert bumps(normal(np.zeros(2), np.eye(2)), STANDARD, 20, rng) == []
    density = among_normals(normal_mixture([0.5, 0.5], [0, 200], np.array([1.0, 3])), 1, np.eye(2))
    peaks = find_peaks(STANDARD, bumps(density, STANDARD, 20, rng), density)
    assert [round(peak.mode.point[0]) for peak in peaks] == [0, 200]


@pytest.mark.parametrize(("width", "is_kept"), [(0.1, True), (1e-12, False)])
def test_a_top_without_curvature_counts_only_if_it_holds_mass(width, is_kept):
    """A kink is 5 nats above the fit's mode. As narrow as a funnel's neck, it has no mass."""

    def with_a_kink(points):
        (smooth, slopes), offsets = normal(np.zeros(2), np.eye(2))(points), points - [10, 0]
        kink = normal(np.zeros(2), np.eye(2))(0 * points)[0] + 5 - np.abs(offsets).sum(1) / width
        is_kink = (kink > smooth)[:, None]
        return np.maximum(kink, smooth), np.where(is_kink, -np.sign(offsets) / width, slopes)

    assert len(find_peaks(STANDARD, at([np.array([10 + width / 2, width / 3])]), with_a_kink)) == 1 + is_kept


def test_a_far_mode_matters_at_a_mass_at_which_a_near_one_does_not():
    def lighter(distance):
        return Mode(np.array([distance]), -18.0, np.eye(1))

    best = Mode(np.zeros(1), 0.0, np.eye(1))
    # Their parts in the variance are e⁻¹⁸ times 25, and e⁻¹⁸ times 25 million.
    assert is_negligible(lighter(5.0), best) and not is_negligible(lighter(5_000.0), best)
