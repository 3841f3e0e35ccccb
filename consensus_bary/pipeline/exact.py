"""Run the exact sampler's chains where the data are, and keep each leg until the run is finished."""

import hashlib
import io
import pickle
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, cast

import numpy as np

from consensus_bary.core.numerics import Density, in_lockstep
from consensus_bary.diagnostics.chains import judge_chains, note_modes
from consensus_bary.execution.pool import Pool
from consensus_bary.finish.exact.chains import stacked
from consensus_bary.finish.exact.leg import Leg, Trace, run_leg
from consensus_bary.finish.exact.nuts import Stats
from consensus_bary.finish.exact.sampler import ExactSampler
from consensus_bary.finish.fit import CheckedFit
from consensus_bary.finish.groups.leg import GroupLeg
from consensus_bary.finish.posterior import Posterior
from consensus_bary.finish.target import Target
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.output.folder.files import write_atomically
from consensus_bary.output.folder.run_folder import RunFolder, leg_file
from consensus_bary.output.progress import Update
from consensus_bary.pipeline.draw import values_at

MAX_WHOLE_VALUES = 10_000_000  # of data, up to which every worker may hold them all
AnyLeg = Leg | GroupLeg


def sample_exactly(
    checked: CheckedFit, target: Target, legs: "LegRunner", count: int, seed: int
) -> Posterior:
    sampler = ExactSampler(target, legs, checked, seed)
    run = sampler.sample(count)
    if run.evidence.modes:
        note_modes(run.evidence.modes)
    layout, values = values_at(run.points, seed, legs.model, legs.pool, derived=True)
    chains = asdict(run.evidence) | {"attempts": sampler.attempts, "gradients": sampler.gradients}
    draws = replace(run.draws, layout=layout, values=values)
    return Posterior(
        draws, judge_chains(run.evidence), {"finish": "exact", "chains": chains}, sampler.mixture
    )


class LegRunner:
    """The size of the data alone decides where chains run, so that no draw depends on the workers."""

    def __init__(
        self,
        model: ShardedModel,
        pool: Pool,
        density: Density,
        folder: RunFolder | None,
        progress: Update,
        expected: int,
    ) -> None:
        self.model, self.pool, self._density, self._folder = model, pool, density, folder
        self._progress, self._done, self._expected = progress, 0, expected

    def __call__(self, legs: Sequence[AnyLeg]) -> list[Trace]:
        traces = self._saved_or_run(legs, self._folder) if self._folder else self._run(legs)
        self._done += sum(leg.draws for leg in legs)
        self._expected *= 2 if self._done > self._expected else 1
        self._progress(self._done, self._expected)
        return traces

    def _run(self, legs: Sequence[AnyLeg]) -> list[Trace]:
        # A multilevel model's shards need not add up, and its points are too long to send at every step.
        flat = [partial(run_leg, leg) for leg in legs if isinstance(leg, Leg)]
        if flat and self.model.rows * self.model.values_per_row > MAX_WHOLE_VALUES:
            return in_lockstep(self._density, flat)
        whole = replace(self.model.resident(None), is_small=True)
        return [
            future.result() for future in [self.pool.submit(whole, _run_on, leg, long=True) for leg in legs]
        ]

    def _saved_or_run(self, legs: Sequence[AnyLeg], folder: RunFolder) -> list[Trace]:
        """A resumed run asks for the same legs again, so each is saved under a digest of its request."""
        path = folder.path / leg_file(hashlib.sha256(pickle.dumps((legs, Stats._fields))).hexdigest())
        try:
            with np.load(path, allow_pickle=False) as saved:
                stretch = dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            stretch, buffer = stacked(self._run(legs)), io.BytesIO()
            np.savez(buffer, **cast(dict[str, Any], stretch))
            write_atomically(path, buffer.getvalue())
        return [{name: values[chain] for name, values in stretch.items()} for chain in range(len(legs))]


def _run_on(model: Model, leg: AnyLeg) -> Trace:
    return run_leg(leg, model.density) if isinstance(leg, Leg) else leg.run(model)
