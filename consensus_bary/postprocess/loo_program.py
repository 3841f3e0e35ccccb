"""Leave-one-out scores of a user's Stan program, from its `log_lik`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.diagnostics.pareto import tail_length
from consensus_bary.execution.pool import open_pool
from consensus_bary.models.stan.model import StanBackedModel
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.folder.netcdf import LOG_LIK
from consensus_bary.output.progress import ProgressDisplay
from consensus_bary.postprocess.redraw import reload_model
from consensus_bary.regression.prediction.fitted import JointDraws
from consensus_bary.regression.prediction.loo import Score, draws_to_use
from consensus_bary.regression.prediction.psis import LeaveOneOut

# Stan gives all the rows at one draw, so each row's largest weights are held until the last draw.
_HELD_VALUES = 50_000_000
_BATCH_VALUES = 10_000_000


def score_program(
    folder: Path, contents: Contents, draws: JointDraws, data: Any, display: ProgressDisplay
) -> Score:
    is_kept = LOG_LIK in draws.layout.names
    if "library" in contents.record:  # the folder does not keep its function, to check the data by
        if not is_kept:
            raise InputError(
                f"The run in {folder} has no `{LOG_LIK}` of all the rows. Give the model a deterministic of "
                "that name with each row's log likelihood, and few enough --out-draws for it to be kept."
            )
        data = None
    if not contents.record["settings"]["model"]:  # a merged `log_lik` would be of other rows in each shard
        raise _no_log_lik(folder)
    with open_pool(1) as pool:
        if data is not None or not is_kept:
            with display.stage("prepare", "Reading the data"):
                whole = reload_model(folder, contents, data, pool).resident(None)
        if is_kept:
            size = draws.layout[LOG_LIK].size
            return _score(
                folder, size, draws, lambda picked, rows: draws.values(LOG_LIK, picked)[:, rows], display
            )
        names, size = pool.submit(whole, _describe).result()
        if not size:
            raise _no_log_lik(folder)

        def compute(picked: Indices, rows: slice) -> Array:
            parameters = np.hstack([draws.values(name, picked) for name in names])
            return pool.submit(whole, _log_lik, parameters, rows).result()

        return _score(folder, size, draws, compute, display)


def _score(
    folder: Path,
    size: int,
    draws: JointDraws,
    log_lik: Callable[[Indices, slice], Array],
    display: ProgressDisplay,
) -> Score:
    picked = draws.spaced(draws_to_use(len(draws), size))
    held = _HELD_VALUES // tail_length(len(picked))
    scores = []
    batches = np.array_split(picked, min(len(picked), 1 + len(picked) * size // _BATCH_VALUES))
    starts = range(0, size, held)
    with display.stage("loo", f"Leaving out each row of {folder}") as update, np.errstate(all="ignore"):
        for number, start in enumerate(starts):
            rows = LeaveOneOut(min(held, size - start), len(picked))
            for done, batch in enumerate(batches, start=number * len(batches) + 1):
                rows.add(log_lik(batch, slice(start, start + held)))
                update(done, len(starts) * len(batches))
            scores.append(rows.result())
    places = pd.RangeIndex(1, size + 1, name="row")
    elpd, within, k_hat = np.hstack(scores)
    return Score(str(folder), len(picked), places, np.ones(size), elpd, within, k_hat)


def _describe(model: StanBackedModel) -> tuple[list[str], int]:
    layout = model.stan.output_layout(True, True)[0]
    return model.stan.layout.names, layout[LOG_LIK].size if LOG_LIK in layout.names else 0


def _log_lik(model: StanBackedModel, values: Array, rows: slice) -> Array:
    stan = model.stan
    return stan.constrain(stan.unconstrain(stan.to_stan_order(values)), [LOG_LIK])[:, rows]


def _no_log_lik(folder: Path) -> InputError:
    return InputError(
        f"The run in {folder} has no `{LOG_LIK}` of all the rows. In a Stan program, compute each row's "
        f"log likelihood as the generated quantity `vector[N] {LOG_LIK}`, and run it, or give it to "
        "`combine` with --model."
    )
