"""A user's program that Stan samples whole: when that is, and the model that says so."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.numerics import climb, stream
from consensus_bary.core.numerics.peaks import polish
from consensus_bary.core.settings import NEURAL_METHOD, RunSettings
from consensus_bary.diagnostics.importance import weigh_a_few
from consensus_bary.execution.pool import Pool
from consensus_bary.models.sharded import Properties, ShardedModel, StanPrograms, Unsplit
from consensus_bary.models.stan import checks
from consensus_bary.models.stan.bad_rows import check_rows, has_density
from consensus_bary.models.stan.cut import Original
from consensus_bary.models.stan.model import StanModel
from consensus_bary.models.stan.rewrite.rows import Rows
from consensus_bary.models.stan.rewritten import RewrittenModel
from consensus_bary.programs.stan.grouped_program import GroupedProgram
from consensus_bary.programs.stan.program import cut_flat
from consensus_bary.sampling.whole import MOST_FITTED

SMALL = "its data are too few for shards to save time"
_SMALL_VALUES = 30_000  # in all the data
_ROWS_PER_PARAMETER = 20
_NEARLY_GAUSSIAN = 0.8  # the effective share of Laplace's weights
_CLIMB_EVALUATIONS = 300


def may_run_whole(settings: RunSettings) -> bool:
    """Unless an option says how to shard."""
    asked = (
        settings.shards,
        settings.split,
        settings.size,
        settings.group,
        settings.stratify,
        settings.executable,
    )
    return settings.refine and not any(asked)


def is_small(original: Original, settings: RunSettings) -> bool:
    """A program that is written for shards keeps them, and so does a run with options for them."""
    is_plain = settings.finish == "auto" and settings.method == NEURAL_METHOD
    is_plain &= not (original.has_power or settings.draws or settings.reference or settings.reference_draws)
    return may_run_whole(settings) and is_plain and _values(original) <= _SMALL_VALUES


def merges_easily(original: Original, rows: int, pool: Pool) -> bool:
    """Whether the shards would be nearly Gaussian. A fit then gives independent draws, without chains."""
    return pool.submit(original.resident, _is_nearly_gaussian, rows).result()


def _is_nearly_gaussian(model: StanModel, rows: int) -> bool:
    if rows < _ROWS_PER_PARAMETER * model.dim:
        return False
    mode = polish(model.density, climb(model.density, np.zeros(model.dim), _CLIMB_EVALUATIONS))
    batch = mode and weigh_a_few(mode.laplace, model.density, stream(0))
    return bool(batch and batch.ess > _NEARLY_GAUSSIAN * len(batch.points))


def whole_flat(original: Original, choices: list[Rows], settings: RunSettings, pool: Pool) -> Unsplit:
    """Of a small program. If it could be sharded, its prior is known, and the search for that one's peaks is
    sharper.
    """
    rows = choices[0]
    if not pool.submit(original.resident, has_density).result():
        pool.submit(None, check_rows, *original.fixed, rows, original.source).result()
    if pool.submit(original.resident, getattr, "dim").result() <= MOST_FITTED:
        with contextlib.suppress(InputError):
            model = cut_flat(original, choices, settings, pool)[1]
            return Unsplit(
                original.source,
                model.rows,
                lambda _: replace(model, shard_rows=[model.rows], why_whole=SMALL),
            )
    return whole_program(original, rows.count, SMALL, pool)


def whole_program(original: Original, rows: int, reason: str, pool: Pool) -> Unsplit:
    """`reason` is a clause."""
    pool.submit(original.resident, checks.check_dimension).result()
    parameters = pool.submit(original.resident, checks.describe).result()
    build = partial(RewrittenModel, *original.fixed, [(1.0, *original.fixed)], 1.0)
    model = ShardedModel(
        name=original.program.name,
        hashes=original.hashes,
        layout=parameters.layout,
        labels=np.array(parameters.layout.labels)[parameters.moves].tolist(),
        shard_rows=[rows],
        values_per_row=max(_values(original) // rows, 1),
        split_digest="whole",
        builder=lambda _: build,
        stan=StanPrograms(original.program),
        why_whole=reason,
        properties=Properties(has_prior=False),
    )
    return Unsplit(original.source, rows, lambda _: model)


def whole_groups(program: GroupedProgram) -> Unsplit:
    model = replace(program.sharded(np.zeros(program.rows, np.intp)), why_whole=SMALL)
    return Unsplit(program.source, program.rows, lambda _: model)


def _values(original: Original) -> int:
    return sum(np.size(value) if isinstance(value, np.ndarray) else 1 for value in original.data.values())
