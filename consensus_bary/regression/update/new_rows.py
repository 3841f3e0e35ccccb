"""New rows for a finished regression. Its posterior is their prior, and they are encoded as its own were."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import listing, path_of, warn
from consensus_bary.core.draws import Draws
from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.core.settings import RunSettings
from consensus_bary.finish.posterior import Posterior
from consensus_bary.formula.design.levels import levels_of
from consensus_bary.formula.design.row_record import RowRecord
from consensus_bary.formula.parse import tree_of, variable_factors
from consensus_bary.formula.spelling import column_of
from consensus_bary.models.sharded import ShardedModel, Unsplit
from consensus_bary.readers.tables.labels import level_places
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.design.seen_labels import label_counts, pooled_labels, seen_labels, unseen
from consensus_bary.regression.design.structure import Structure
from consensus_bary.regression.design.summary import Summary
from consensus_bary.regression.design.training import Training, sample_rows
from consensus_bary.regression.loading.build import with_rows
from consensus_bary.regression.loading.in_memory import Mix, RowsInMemory
from consensus_bary.regression.loading.table import read_as_encoded
from consensus_bary.regression.priors.defaults import SLOPE_SCALE
from consensus_bary.regression.priors.terms import EarlierPosterior
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.specification import Specification
from consensus_bary.regression.update.carried_effects import Source, with_carried_effects
from consensus_bary.regression.update.finished import FinishedFit, check_groups_are_new
from consensus_bary.regression.update.inherited import Inherited, judged_on
from consensus_bary.regression.update.repeated_rows import check_rows_are_new
from consensus_bary.regression.update.stand_in import StandIn


@dataclass(frozen=True, eq=False)
class Update:
    unsplit: Unsplit
    earlier: FinishedFit
    stand_in: StandIn
    regression: Regression  # of the new rows' groups alone
    before: Regression  # without any new level
    places: Indices  # of the coordinates that it had
    encoding: Encoding  # with all the groups

    def completed(self, posterior: Posterior) -> Posterior:
        """With what the earlier fit adds: doubts, and its own groups' effects."""
        draws = posterior.draws.select(self.regression.global_layout.names)
        all_points = self.regression.unconstrain(draws.values)
        posterior = self._judged(posterior, all_points)
        points = all_points[:, self.places]
        if not self.encoding.groups:
            return posterior
        layout = self.before.global_layout
        as_before = Draws(layout, self.before.constrain(points, layout.names), draws.chain_lengths)
        sources = [Source(self.earlier.contents, self.earlier.encoding, as_before)]
        factors = zip(self.regression.factors, self.encoding.group_labels, strict=True)
        return with_carried_effects(posterior, sources, [replace(f, levels=ids) for f, ids in factors])

    def _judged(self, posterior: Posterior, points: Array) -> Posterior:
        regression = self.regression.without_levels()
        matrix = np.eye(regression.global_dim)[self.places]
        inherited = Inherited(self.stand_in, matrix, np.zeros(len(matrix)))
        sums = self.stand_in.sums
        sums = sums and sums.widened(self.places[: self.before.width], regression.width)
        posterior = judged_on(posterior, points, [inherited], regression.global_labels, sums)
        return replace(posterior, findings=[*posterior.findings, *self.earlier.findings])


def load_update(earlier: FinishedFit, data: Any, settings: RunSettings) -> Update:
    earlier.check_usable()
    old = earlier.encoding
    source = path_of(data) or "the data"
    as_read = read_as_encoded(data, source, old, settings)
    table = old.conformed(as_read, source)
    record = RowRecord.of(table)
    check_rows_are_new(earlier, data, table, record, settings)
    encoding = _with_new_levels(old, table, source) if earlier.specification else old
    structure = (own := encoding.with_groups_of(as_read, source)).structure(table, source)
    columns = structure.all_columns if encoding is not old else old.columns
    encoding = replace(encoding, columns=columns)
    own = replace(own, columns=columns)
    check_groups_are_new(encoding, table, source, earlier.path)
    store = RowsInMemory(own.rows(table, source, observed=True)[0], Mix([], None), settings.seed)

    # Without its own scale, any will do: its posterior is then fitted to its draws.
    before = earlier.specification or Specification.of(structure, store.summary, RunSettings())
    after, places = _widened(before, structure, store.summary)
    stand_in = StandIn.of(earlier, before.regression.without_levels(), stream(settings.seed, "earlier fit"))
    regression = replace(after.regression, inherited=EarlierPosterior(places, stand_in.density))

    known = [len(parts[0]) for parts in old.groups.values()]
    groups = {
        n: [a + b for a, b in zip(parts, own.groups[n], strict=True)] for n, parts in old.groups.items()
    }
    sample = sample_rows(store.whole(), store.summary.count, stream(settings.seed, "check rows"))
    training = Training(
        replace(encoding, groups=groups, seen_labels=_with_new_labels(old, table, source)),
        earlier.record + record,
        replace(sample, codes=sample.codes + np.array(known, np.intp)),
        specification=after.to_json() if earlier.specification else None,
    )
    unsplit = with_rows(regression, structure, store, training, settings, source)

    def split(shards: int) -> ShardedModel:
        model = unsplit.split(shards)
        # A stand-in costs about as much for one point as for a batch of them.
        properties = replace(model.properties, is_batched=not model.grouped)
        hashes = model.hashes | {"earlier fit": digest(stand_in.points)}
        return replace(model, hashes=hashes, properties=properties)

    parts = regression, before.regression.without_levels(), places, training.encoding
    return Update(replace(unsplit, split=split), earlier, stand_in, *parts)


def _with_new_levels(old: Encoding, table: pd.DataFrame, source: str) -> Encoding:
    """Only where that adds columns that were zero in all the earlier rows. Other new levels are refused."""
    formula = old.formula
    levels = dict(old.levels)
    varying = variable_factors(term for group in formula.group_terms for term in group.effects)
    for factor in (f for f in formula.factors if f.expr in levels and f not in varying):
        match tree := tree_of(factor, old.header):
            case ast.Call(ast.Name("C" | "factor" | "as_factor"), [column], []):
                tree = column
        if column_of(tree) is not None and (found := levels_of(factor, table, source)):
            present = found[0].present
            places = level_places(pd.Series(present, dtype=object), levels[factor.expr])
            if new := [level for level, place in zip(present, places, strict=True) if place < 0]:
                warn(
                    f"{source}: {factor.expr} is {listing(map(repr, new))}, which the earlier rows never "
                    "were. Each new level starts from its prior. If it is a known one in another spelling, "
                    "correct it."
                )
                levels[factor.expr] = [*levels[factor.expr], *new]
    return old if levels == old.levels else replace(old, levels=levels)


def _with_new_labels(old: Encoding, table: pd.DataFrame, source: str) -> dict[str, Any]:
    """The records of the labels that expressions read, with those of the new rows."""
    for name, record in old.seen_labels.items():
        if new := table[name][unseen(old.formula, record, table[name])].drop_duplicates().tolist():
            warn(
                f"{source}: `{name}` is {listing(map(repr, new))}, which the earlier rows never were. If it "
                "is a known label in another spelling, correct it."
            )
    added = seen_labels(old.formula, [label_counts(old.formula, table, source)])
    return pooled_labels([old.seen_labels, added])


def _widened(before: Specification, structure: Structure, added: Summary) -> tuple[Specification, Indices]:
    """With the new rows and columns, on the same scale, and where the earlier coordinates then are."""
    kept = np.array([structure.column_names.index(name) for name in before.structure.column_names], np.intp)
    places = {(one.column, one.outcome): k for k, one in enumerate(structure.coefficients)}
    known = np.array(
        [places[kept[one.column], one.outcome] for one in before.structure.coefficients], np.intp
    )
    width = len(structure.column_names)
    slope_scale = before.options["prior_scale"] or SLOPE_SCALE

    def merged(old: Any, new: Any, at: Indices = kept, size: int = width) -> Any:
        values = np.array(np.broadcast_to(new, size), float)
        values[at] = old
        return values

    scales = np.where(added.is_indicator, 1.0, added.centre_and_scale(np.zeros(len(added.mean), bool))[1])
    stretches = np.where(np.arange(width) < structure.spans[0].stop, before.scaling.stretch, 1.0)
    scaling = replace(
        before.scaling,
        centre=merged(before.scaling.centre, 0),
        scale=merged(before.scaling.scale, scales[:width] / stretches),
    )
    priors = dict(before.priors) | {
        "prior_location": merged(before.priors["prior_location"], 0, known, len(places)),
        "prior_scale": merged(before.priors["prior_scale"], slope_scale, known, len(places)),
    }
    flags = merged(before.summary.is_indicator[: len(kept)], 1) > 0
    summary = before.summary.recoded(np.eye(width)[kept], flags) + added.with_fitted_outcome(structure)
    after = replace(before, structure=structure, summary=summary, scaling=scaling, priors=priors)
    return after, np.r_[known, len(places) : after.regression.global_dim]
