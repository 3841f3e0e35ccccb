"""Several modes: fit each, and compare their masses by two routes."""

import itertools
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.core.numerics.peaks import Mode
from consensus_bary.diagnostics.chains import FEWEST_EFFECTIVE_POINTS, seem_neglected
from consensus_bary.diagnostics.evidence import ModeMass, SeveralModes
from consensus_bary.diagnostics.importance import ImportanceSample, weigh
from consensus_bary.diagnostics.mixing import visit_shares
from consensus_bary.finish.posterior import Target
from consensus_bary.finish.refine import refine

_SAME_LOG_DENSITY = 0.15  # nats


@dataclass(frozen=True)
class ModeSurvey:
    modes: list[Mode]  # that may hold mass
    found_all: bool

    def weighed(
        self, fits: Mixture, chains: Array, batch: ImportanceSample, target: Target, rng: np.random.Generator
    ) -> SeveralModes | None:
        if len(self.modes) < 2:
            return None
        places = np.array([mode.point for mode in self.modes])
        gaps = np.ptp(places, axis=0) / np.linalg.norm(self.modes[0].factor, axis=1)
        relabelled = _are_relabellings(self.modes, target.constrain(places))
        masses = _masses(fits, chains, batch)
        shares, rough = np.array(
            [(m.mass, mode.log_mass) for m, mode in zip(masses, self.modes, strict=True)]
        ).T
        unweighed = sum(
            weigh(Mixture(np.ones(1), fits.means[[k]], fits.factors[[k]]), target.density, rng).ess
            < FEWEST_EFFECTIVE_POINTS
            for k in np.flatnonzero(seem_neglected(shares, rough))
        )
        return SeveralModes(
            masses, target.labels[int(gaps.argmax())], self.found_all, relabelled, int(unweighed)
        )


def fit_modes(modes: list[Mode], density: Density, labels: list[str], rng: np.random.Generator) -> Mixture:
    """A Gaussian for each mode, equally weighted."""
    fits = []
    for mode in modes:
        refined, _ = refine(mode.laplace, density, labels, rng)
        fits.append(refined if _belongs_to(mode, refined, modes) else mode.laplace)
    return Mixture.joined(fits, np.ones(len(fits)))


def _belongs_to(mode: Mode, refined: Mixture, modes: list[Mode]) -> bool:
    """Refinement may slide off to a neighbour, or spread over both. But in a hierarchy it must move far, for
    the mass lies many standard deviations from the top. So the other modes are the yardstick.
    """
    own, *others = (
        np.linalg.norm(np.linalg.solve(mode.factor, peak.point - refined.mean))
        for peak in (mode, *(other for other in modes if other is not mode))
    )
    nearest = min(others, default=np.inf)
    return bool(own < nearest and own < max(3, nearest / 3))


def _masses(fits: Mixture, chains: Array, batch: ImportanceSample) -> list[ModeMass]:
    """Each mode's share of the (chain, draw, D) points, beside its share of the importance weights."""
    numbers = np.arange(len(fits.weights))
    masses, errors = visit_shares(
        np.array([fits.log_joint(chain).argmax(1) for chain in chains]), len(numbers)
    )
    inside = fits.log_joint(batch.points).argmax(1)[:, None] == numbers
    weighed = batch.weights @ inside
    weighed_errors = np.sqrt(batch.weights**2 @ (inside - weighed) ** 2)
    return [ModeMass(*map(float, row)) for row in zip(masses, errors, weighed, weighed_errors, strict=True)]


def _are_relabellings(modes: list[Mode], values: Array) -> bool:
    """Whether two modes are equally high, and their parameters' `values` the same but for order or sign."""
    for (first, one), (second, other) in itertools.combinations(zip(modes, values, strict=True), 2):
        tolerance = 0.02 * np.abs(one - other).max() + 0.5 * np.linalg.norm(first.factor, axis=1).max()
        same = any(
            np.abs(np.sort(np.abs(a)) - np.sort(np.abs(b))).max() < tolerance
            for a, b in ((one, other), (first.point, second.point))
        )
        if same and abs(first.log_density - second.log_density) < _SAME_LOG_DENSITY:
            return True
    return False
