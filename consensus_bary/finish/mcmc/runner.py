"""Run the sampler's tasks where the data are, and keep each segment until the run is finished."""

import hashlib
import io
import math
import pickle
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from consensus_bary.core import RunError
from consensus_bary.core.numerics import Density, Mixture, in_lockstep
from consensus_bary.finish.mcmc.chains import stacked
from consensus_bary.finish.mcmc.independence.segments import run_together
from consensus_bary.finish.mcmc.segment import STATS, Segment, Trace, run_segment
from consensus_bary.finish.mcmc.stan_chains import StanMetrics, run_stan_segment
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.model import Model
from consensus_bary.output.folder.files import write_atomically
from consensus_bary.output.folder.run_folder import RunFolder, segment_file
from consensus_bary.output.progress import Update

T = TypeVar("T")
MAX_WHOLE_VALUES = 10_000_000  # of data, up to which every worker may hold them all
_AFTER_TUNING = 0.5  # the least share of their steps that chains are expected to keep
_VALUES_PER_COORDINATE = 50  # in each summand, for its work to outweigh sending it a point


class OverBudgetError(RunError):
    """The chains would take more gradients than the runner's limit."""


class Runner:
    """Workers that hold all the rows run a task each. If the rows are many, the tasks run here, in lockstep,
    and the workers sum the density. The model's size alone decides, so that no draw depends on the workers.
    """

    def __init__(
        self, density: FullDensity, folder: RunFolder | None, progress: Update, expected_draws: int
    ) -> None:
        self.density, self._folder = density, folder
        self.is_single = False  # whether a worker's whole model may compute in single precision
        self._progress, self._done, self._expected = progress, 0, expected_draws
        self._gradients_left, self._draws_left = math.inf, 0

    def limit(self, gradients: int, draws: int) -> None:
        """From now on, give up as soon as it is plain that so many draws need more gradients."""
        self._gradients_left, self._draws_left = gradients, draws

    def map(self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> list[T]:
        """`function(the whole model, *task)` for each task."""
        model, pool = self.density.model, self.density.pool
        if working := self.density.working:  # it is small enough to go with each task
            tasks_sent = [pool.submit(None, function, working, *task) for task in tasks]
            return [task.result() for task in tasks_sent]
        values, sent = model.rows * model.values_per_row, model.groups.dim * len(model.summands)
        if sent and not model.why_whole and values > max(MAX_WHOLE_VALUES, _VALUES_PER_COORDINATE * sent):

            def run_here(task: tuple[Any, ...], density: Density) -> T:
                return function(self.density.as_model(density), *task)

            return in_lockstep(self.density, [partial(run_here, task) for task in tasks])
        whole = replace(model.resident(None), is_small=True)
        call = partial(_in_single_precision, function) if self.is_single else function
        futures = [pool.submit(whole, call, *task, long=True) for task in tasks]
        return [future.result() for future in futures]

    def run_segments(self, segments: list[Segment]) -> Trace:
        trace = self._saved_or_run(segments, self._folder) if self._folder else self._run(segments)
        self._gradients_left -= trace["n_steps"].sum()
        self._draws_left -= trace["n_steps"].size * bool(segments[0].outputs)
        needed = max(self._draws_left, 0) * trace["n_steps"].mean()
        if self._gradients_left < needed * (1 if segments[0].outputs else _AFTER_TUNING):
            raise OverBudgetError("The chains would take too long.")
        self._done += sum(segment.draws for segment in segments)
        self._expected *= 2 if self._done > self._expected else 1
        self._progress(self._done, self._expected)
        return trace

    def _run(self, segments: list[Segment]) -> Trace:
        if isinstance(segments[0].transform, Mixture):  # the proposal of independence chains
            model = self.density.as_model(self.density)
            return run_together(model, partial(self.density, method="log_density"), segments)
        is_stan = isinstance(segments[0].transform, StanMetrics)
        return stacked(self.map(run_stan_segment if is_stan else run_segment, [(one,) for one in segments]))

    def _saved_or_run(self, segments: list[Segment], folder: RunFolder) -> Trace:
        """A resumed run asks for the same segments again, so they are saved under a digest of the request."""
        path = folder.path / segment_file(
            hashlib.sha256(pickle.dumps((segments, STATS, self.is_single))).hexdigest()
        )
        try:
            with np.load(path, allow_pickle=False) as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            trace, buffer = self._run(segments), io.BytesIO()
            np.savez(buffer, **cast(dict[str, Any], trace))
            write_atomically(path, buffer.getvalue())
            return trace


def _in_single_precision(function: Callable[..., T], model: Model, *arguments: Any) -> T:
    return function(model.in_single_precision(), *arguments)
