"""Four multilevel chains, and the pilots that teach them their coordinates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from consensus_bary.core.numerics import Array, derive_seed, stream
from consensus_bary.finish.exact.chains import CHAINS, LEG_DRAWS, joined, pooled, stacked
from consensus_bary.finish.exact.leg import Trace
from consensus_bary.finish.groups.atlas import GroupAtlas
from consensus_bary.finish.groups.leg import GroupLeg, Wanted
from consensus_bary.finish.groups.mixture import ModeMixture

RunLegs = Callable[[list[GroupLeg]], list[Trace]]
# Better coordinates, from draws of the global parameters.
Teach = Callable[[GroupAtlas, Array], GroupAtlas]
_FIRST_STEP = 0.5
_SETTLING = 0.2  # of a pilot
_FEWEST_TO_LEARN_FROM = 80  # draws in a mode


class GroupChains:
    def __init__(self, mixture: ModeMixture, run_legs: RunLegs, teach: Teach, seed: int) -> None:
        self.mixture, self._run_legs, self._teach, self._seed = mixture, run_legs, teach, seed
        # For each mode, where its own four chains are in their warm-up.
        self._ends_by_mode = [
            [atlas.draw(stream(seed, "start", CHAINS * mode + chain)) for chain in range(CHAINS)]
            for mode, atlas in enumerate(mixture.atlases)
        ]
        self._modes, self._ends = [0] * CHAINS, self._ends_by_mode[0]
        self._steps, self._legs = np.full(len(mixture), _FIRST_STEP), 0
        self.gradients = 0

    @property
    def scales(self) -> np.ndarray:
        """Whether each global coordinate is the scale of some effects."""
        return np.any(self.mixture.atlases[0].conditional.prior.powers, axis=0)

    def warm_up(self, pilots: Sequence[int], tuning: int, acceptance: float, widest_step: float) -> None:
        """Each mode in turn. The chains then start in different ones, so that R-hat shows if they cross."""
        count = len(self.mixture)
        for mode in range(count):
            if count > 1:
                self._modes, self._ends = [mode] * CHAINS, self._ends_by_mode[mode]
            for draws in pilots:
                self.learn(joined(list(self.advance(draws, acceptance=acceptance))))
            list(self.advance(tuning, acceptance=acceptance))
            self._ends_by_mode[mode] = self._ends
        self._steps = np.minimum(self._steps, widest_step)
        if count > 1:
            self._modes = [chain % count for chain in range(CHAINS)]
            self._ends = [self._ends_by_mode[mode][chain] for chain, mode in enumerate(self._modes)]
            list(self.advance(tuning))

    def learn(self, trace: Trace) -> None:
        settled = slice(int(_SETTLING * trace["mode"].shape[1]), None)
        thetas, modes = pooled(trace["theta"][:, settled]), pooled(trace["mode"][:, settled])
        atlases = tuple(
            self._teach(atlas, thetas[modes == mode])
            if np.sum(modes == mode) >= _FEWEST_TO_LEARN_FROM
            else atlas
            for mode, atlas in enumerate(self.mixture.atlases)
        )
        self.mixture = replace(self.mixture, atlases=atlases)

    def advance(
        self, draws: int, wanted: Wanted | None = None, acceptance: float | None = None
    ) -> Iterator[Trace]:
        """So many more draws of each chain, a leg at a time, as (chain, draw, ...)."""
        for done in range(0, draws, LEG_DRAWS):
            self._legs += 1
            rest = wanted and replace(
                wanted, keeps_effects=wanted.keeps_effects[done:], keeps_derived=wanted.keeps_derived[done:]
            )
            length, seeds = (
                min(LEG_DRAWS, draws - done),
                (derive_seed(self._seed, self._legs, k) for k in range(CHAINS)),
            )
            traces = self._run_legs(
                [
                    GroupLeg(self.mixture, mode, end, self._steps, length, seed, acceptance, rest)
                    for mode, end, seed in zip(self._modes, self._ends, seeds, strict=True)
                ]
            )
            stretch = stacked(traces)
            self._modes, self._ends = stretch["mode"][:, -1].tolist(), list(stretch.pop("end"))
            self._steps = np.median(stretch.pop("steps"), axis=0)
            self.gradients += int(stretch["n_steps"].sum())
            yield stretch
