"""A multilevel posterior p with a set of coordinates for each of its modes, and jumps between them.

The chain samples a point x together with a mode k, from p(x)·rₖ(x), where rₖ is that mode's share of the
mixture of their approximations. So x follows p, however poor those are. A jump keeps the standard position
and changes the mode (the deterministic jump of Pompe, Holmes and Łatuszyński, 2020), so that what the modes
have in common cancels. Between mirror images the chain also tries to reverse the signs. Other jumps are often
refused if the effects are many and far from Gaussian, and the verdict then says so.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax, softmax

from consensus_bary.core.numerics import Array, Density
from consensus_bary.finish.exact.nuts import Site
from consensus_bary.finish.groups.atlas import GroupAtlas


@dataclass(frozen=True, eq=False)
class ModeMixture:
    atlases: tuple[GroupAtlas, ...]
    log_masses: Array  # rough ones, up to a constant

    @classmethod
    def of_one(cls, atlas: GroupAtlas) -> "ModeMixture":
        return cls((atlas,), np.zeros(1))

    def __len__(self) -> int:
        return len(self.atlases)

    def log_shares(self, point: Array) -> Array:
        """log rₖ, for every mode."""
        logs = self.log_masses + [atlas.log_prob(point) for atlas in self.atlases]
        return log_softmax(logs if np.isfinite(logs.max()) else self.log_masses)

    def reflections(self) -> dict[tuple[int, int], Array]:
        """For two modes that are near mirror images, the sign by which each coordinate goes to the other.

        A tier's effects are reversed together or not at all.
        """
        tiers, found = self.atlases[0].conditional.tiers, {}
        centres = [atlas.place(np.zeros(atlas.dim))[0] for atlas in self.atlases]
        for (k, one), (j, other) in itertools.combinations(enumerate(centres), 2):
            products = one * other
            by_tier = np.array([products[tiers.effects[span]].sum() for span in tiers.spans])
            sds = np.linalg.norm(self.atlases[k].marginal.factor, axis=1)
            by_global = products[tiers.globals] * (np.abs(one - other)[tiers.globals] > sds)
            signs = np.where(tiers.point(by_global, tiers.spread(by_tier)) < 0, -1.0, 1.0)
            if np.linalg.norm(signs * one - other) < np.linalg.norm(one - other) / 2:
                found[k, j] = found[j, k] = signs
        return found

    def site(self, density: Density, mode: int, point: Array) -> Site:
        return self.atlases[mode].landscape(density)(self.atlases[mode].locate(point))


class ModeWalker:
    """One chain's mode and state. Each of its moves leaves p(x)·rₖ(x) as it is."""

    def __init__(self, mixture: ModeMixture, density: Density, mode: int, point: Array) -> None:
        self._mixture, self._density = mixture, density
        self.landscapes = [atlas.landscape(density) for atlas in mixture.atlases]
        self.mode, self.site = mode, mixture.site(density, mode, point)
        self._log_shares = mixture.log_shares(point) if len(mixture) > 1 else np.zeros(1)
        self._reflections = mixture.reflections() if len(mixture) > 1 else {}
        # A mode that seems to have no mass is still offered.
        self._offers = (softmax(mixture.log_masses) + 1 / len(mixture)) / 2

    def move(self, site: Site, rng: np.random.Generator) -> None:
        """To the end of a transition that was accepted under p alone."""
        if len(self._mixture) == 1:
            self.site = site
        elif site is not self.site:
            self._accept(self.mode, site, 0.0, rng)

    def change_mode(self, rng: np.random.Generator) -> None:
        """At the same point, which serves where modes overlap; at the same position; and in a mirror."""
        mode = int(rng.choice(len(self._offers), p=np.exp(self._log_shares)))
        if mode != self.mode:
            self.mode, self.site = mode, self._mixture.site(self._density, mode, self.site.point)
        other = int(rng.choice(len(self._offers), p=self._offers))
        if other != self.mode:
            twin = self.landscapes[other](self.site.position)
            gain = self._log_odds(other, twin) - self._log_odds(self.mode, self.site)
            if np.isfinite(gain):
                self._accept(other, twin, gain, rng)
        if self._reflections:
            self._reflect(int(rng.integers(len(self._offers))), rng)

    def _reflect(self, other: int, rng: np.random.Generator) -> None:
        if (signs := self._reflections.get((self.mode, other))) is not None:
            image = self._mixture.site(self._density, other, signs * self.site.point)
            if np.isfinite(image.height):
                self._accept(other, image, image.log_density - self.site.log_density, rng)

    def _log_odds(self, mode: int, site: Site) -> float:
        return site.height + self._mixture.atlases[mode].log_volume - np.log(self._offers[mode])

    def _accept(self, mode: int, site: Site, gain: float, rng: np.random.Generator) -> None:
        log_shares = self._mixture.log_shares(site.point)
        if -rng.standard_exponential() < gain + log_shares[mode] - self._log_shares[self.mode]:
            self.mode, self.site, self._log_shares = mode, site, log_shares
