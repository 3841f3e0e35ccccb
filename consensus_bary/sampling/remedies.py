"""A shard's chains in a Stan engine, from one try to the next."""

from dataclasses import dataclass, field, replace

import numpy as np

from consensus_bary.core.draws import Draws, Layout
from consensus_bary.core.numerics import Array, derive_seed
from consensus_bary.diagnostics.health import measure_health, remedies_for
from consensus_bary.diagnostics.retries import Retries
from consensus_bary.sampling.chains import Chain, retune
from consensus_bary.sampling.engines.engine import ChainRequest
from consensus_bary.sampling.sampled import Sampled

_RETUNINGS = 2
_DOUBLINGS = 3
_LONG_CHAIN = 800  # draws, up to which a short chain is doubled however often that takes


@dataclass
class Attempts:
    """One shard's chains so far."""

    layout: Layout
    seed: int
    modes: Array
    seconds: float
    kept: list[Chain] = field(default_factory=list)
    retries: Retries = field(default_factory=lambda: Retries(_RETUNINGS, _DOUBLINGS))

    def after(self, chains: list[Chain]) -> Sampled | list[ChainRequest]:
        """The finished posterior, or the chains to run next."""
        self.kept = [old.joined(new) for old, new in zip(self.kept, chains, strict=False)] or chains
        sampled = self._collect()
        length = len(self.kept[0].points)
        retries = self.retries
        retries.most_doublings = retries.doublings + 1 if length < _LONG_CHAIN else _DOUBLINGS
        seed = derive_seed(self.seed, retries.retunings, retries.doublings)
        match retries.choose(remedies_for(sampled.health)):
            case "coordinates":
                requests = retune(self.kept, length, seed)
                self.kept = []
                return requests
            case "length":
                resumed = enumerate(chain.resume for chain in self.kept)
                return [replace(request, seed=derive_seed(seed, i), draws=length) for i, request in resumed]
        return sampled

    def _collect(self) -> Sampled:
        chains = self.kept
        points = np.vstack([c.points for c in chains])
        values = np.vstack([c.values for c in chains])
        stats = {name: np.concatenate([chain.stats[name] for chain in chains]) for name in chains[0].stats}
        draws = Draws(self.layout, values, tuple(len(chain.points) for chain in chains), stats)
        return Sampled(draws, points, measure_health(draws), self.modes, self.seconds)
