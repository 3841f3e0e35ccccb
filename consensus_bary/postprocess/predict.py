"""Predictions of a finished regression for the rows of a table."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, arviz_compat, counted, listing, warn
from consensus_bary.core.limits import MAX_VALUES, check_limit
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.formula.design.design import drop_incomplete
from consensus_bary.loading.regression.finished import saved_encoding
from consensus_bary.models.regression.rows import Rows
from consensus_bary.output.folder.contents import Contents
from consensus_bary.output.progress import ProgressDisplay
from consensus_bary.postprocess.prediction_data import Pieces
from consensus_bary.predictive.fitted import Fitted, JointDraws
from consensus_bary.predictive.predictions import column_names, predicted_outcomes, summaries

_WORK, _FEWEST_DRAWS = 50_000_000, 500  # the work is draws times rows


class Prediction:
    def __init__(
        self, folder: Path, contents: Contents, data: Any, sheet: str | int | None, seed: int, progress: bool
    ) -> None:
        if not contents.is_regression:
            raise InputError(
                f"The run in {folder} has no formula, so it cannot predict from a table. In a Stan program, "
                "compute predictions as generated quantities."
            )
        if (encoding := saved_encoding(folder, contents)) is None:
            raise InputError(
                f"The run in {folder} is from an earlier release, which did not save how rows are encoded, "
                "so it needs its data again. Repeat the `run` command that made it, which its report shows."
            )
        self._encoding, self._seed, self._display = encoding, seed, ProgressDisplay(progress)
        self._draws = JointDraws(contents.posterior, contents.effects)
        with self._display.stage("prepare", "Reading the table"):
            self._pieces = Pieces(data, encoding, encoding.predictor_columns, sheet)
        self._index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(self._pieces.rows)

    def table(self, prob: float) -> pd.DataFrame:
        count = min(len(self._draws), max(_WORK // self._pieces.rows, _FEWEST_DRAWS))
        names = column_names(self._encoding.family)
        values = self._compute(partial(summaries, prob=prob), count, len(names))
        return pd.DataFrame(values.T, self._index, names, copy=False)

    def draws(self, count: int) -> Any:
        import xarray

        cure = "Ask for fewer draws, or predict some rows at a time."
        check_limit(count * self._pieces.rows, MAX_VALUES, "Draws times rows", cure)
        values, name = self._compute(predicted_outcomes, count, count), self._encoding.formula.outcome.expr
        axes = {"chain": [0], "draw": np.arange(count), "row": self._index.to_flat_index().to_numpy()}
        name = name.replace("/", "∕") + "_" * (name in axes)
        group = xarray.Dataset({name: (list(axes), values[None])}, axes)
        return arviz_compat.from_groups({"posterior_predictive": group})

    def _compute(self, function: Callable[..., Array], count: int, width: int) -> Array:
        """(width, rows), with NaN for a row that has a missing value."""
        encoding, pieces, fitted = (
            self._encoding,
            self._pieces,
            Fitted(self._encoding, self._draws, count, self._seed),
        )
        values, done, missing = np.full((width, pieces.rows), np.nan), 0, []
        new_groups: dict[str, dict[str, None]] = {name: {} for name in encoding.groups}

        def on_block(new: list[list[str]], places: Indices, rows: Rows, start: int) -> int:
            own, rng = places[start : start + len(rows.y)], stream(self._seed, "outcomes", int(places[start]))
            values[:, own] = function(fitted, rows, fitted.eta(rows, new), rng)
            return int(own[-1])

        with self._display.stage("predict", f"Predicting {counted(pieces.rows, 'row')}") as update:
            for table, source in pieces:
                places, done = done + np.flatnonzero(table.notna().all(axis=1)), done + len(table)
                table, gaps = drop_incomplete(table)
                missing.append(gaps)
                if len(table):
                    rows, new = encoding.rows(encoding.conformed(table, source), source, observed=False)
                    for known, ids in zip(new_groups.values(), new, strict=True):
                        known |= dict.fromkeys(ids)
                    for last in fitted.by_blocks(partial(on_block, new, places), rows):
                        update(last + 1, pieces.rows)
        if where := listing(f"{n:,} in `{name}`" for name, n in pd.DataFrame(missing).sum().items() if n):
            warn(f"{pieces.source}: rows with missing values ({where}) have empty predictions.")
        for name, found in new_groups.items():
            if found:
                warn(
                    f"{pieces.source}: {name} has {counted(len(found), 'new group')} ({listing(found, 4)}). "
                    "Each gets a fresh effect, drawn from the fitted spread of the groups."
                )
        return values
