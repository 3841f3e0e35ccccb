"""The labels of text columns that only an expression reads, as I(sex == "female") does.

No factor's levels record them, so a misspelt one in new rows would count as any other text. A label of
very few rows is those rows' own value, and is not kept. A record then says that it is not complete.
"""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from consensus_bary.core import InputError, listing
from consensus_bary.formula.dates import has_dates, is_text
from consensus_bary.formula.evaluation import place
from consensus_bary.formula.label_columns import factor_arguments
from consensus_bary.formula.parse import ModelFormula, tree_of
from consensus_bary.formula.spelling import column_of, columns_in
from consensus_bary.readers.tables.labels import has_codes, level_places, plain_number
from consensus_bary.regression.design.response import frequency_weights

Record = dict[str, Any]  # of one column: its `labels`, and whether that list `is_complete`
Counts = dict[str, pd.Series | None]  # of each column's labels. None if it has none, or far too many.
_FEWEST_ROWS = 5
_MOST_LABELS = 200  # in a record
_MOST_COUNTED = 5_000


def columns_in_expressions(formula: ModelFormula) -> list[str]:
    """The predictors' columns that are no factor, no group's id, and not hashed to allow for new labels."""
    groups = [factor for term in formula.group_terms for factor in term.groups]
    trees = [tree_of(factor, formula.columns) for factor in (*formula.factors, *formula.offsets)]
    others = {name for factor in groups for name in columns_in(tree_of(factor, formula.columns))}
    for tree in trees:
        others.update(factor_arguments(tree), filter(None, [column_of(tree)]))
        others.update(columns_in(tree) if ast.unparse(tree).startswith("hashed(") else ())
    return list(dict.fromkeys(name for tree in trees for name in columns_in(tree) if name not in others))


def holds_words(column: pd.Series) -> bool:
    """Whether the column is text or a factor of text. Dates that are stored as text are not labels."""
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    values = pd.Series(column.cat.categories) if is_factor else column
    return is_text(values) and not has_dates(values.head(_MOST_COUNTED))


def label_counts(formula: ModelFormula, table: pd.DataFrame, source: str) -> Counts:
    """How often each label occurs in a table of complete rows."""
    counts: Counts = dict.fromkeys(columns_in_expressions(formula))
    for name in counts:
        if holds_words(table[name]):
            codes, found = pd.factorize(table[name])
            if len(found) <= _MOST_COUNTED:
                totals = np.bincount(codes, frequency_weights(formula, table, source))
                counts[name] = pd.Series(totals, list(map(str, found)))
    return counts


def seen_labels(formula: ModelFormula, parts: Sequence[Counts]) -> dict[str, Record]:
    """Each column's record, from the `label_counts` of the parts of a table."""
    records = {}
    for name in columns_in_expressions(formula):
        known = [own for part in parts if (own := part[name]) is not None]
        if len(known) < len(parts):
            continue
        counts = pd.concat(known).groupby(level=0).sum()
        common = counts[counts >= _FEWEST_ROWS].nlargest(_MOST_LABELS).index
        # Another spelling of what the folder holds anyway must not be taken for a mistake later.
        is_kept = _folded(counts.index).isin(_folded([*common, *_quoted_in(formula)]))
        records[name] = {"labels": counts.index[is_kept].tolist(), "is_complete": bool(is_kept.all())}
    return records


def pooled_labels(parts: Sequence[dict[str, Record]]) -> dict[str, Record]:
    """The records of several fits' rows together."""
    return {
        name: {
            "labels": sorted({label for part in parts for label in part[name]["labels"]}),
            "is_complete": all(part[name]["is_complete"] for part in parts),
        }
        for name in parts[0]
        if all(name in part for part in parts)
    }


def unseen(formula: ModelFormula, record: Record, column: pd.Series) -> np.ndarray:
    """The rows of a conformed column whose label the training rows cannot have had."""
    codes, found = pd.factorize(column)
    labels = found.tolist()
    is_new = level_places(pd.Series(labels, dtype=object), record["labels"]) < 0
    if has_codes(column):  # a number needs no value label
        is_new &= np.array([plain_number(label) is None for label in labels], bool)
    if not record["is_complete"]:
        quoted = _quoted_in(formula)
        is_new &= _folded(labels).isin(_folded([*record["labels"], *quoted])) & ~pd.Index(labels).isin(quoted)
    return is_new[codes]


def check_labels(formula: ModelFormula, records: dict[str, Record], table: pd.DataFrame, source: str) -> None:
    """Refuses a conformed table with a label that the training rows cannot have had."""
    for name, record in records.items():
        if name in table and (is_new := unseen(formula, record, table[name])).any():
            where = place(table, int(is_new.argmax()), source)
            raise InputError(
                f"{where}: `{name}` is {_listed(table[name][is_new])}, which the model was not fitted to. "
                f"{_known(record['labels'])}Correct or leave out those rows."
            )


def check_setting(formula: ModelFormula, name: str, given: pd.Series, known: Sequence[Any]) -> None:
    """Refuses a value of --at that is neither among the known labels nor quoted in the formula."""
    labels = list(dict.fromkeys(map(str, [*known, *_quoted_in(formula)])))
    if (is_new := level_places(given, labels) < 0).any():
        raise InputError(
            f"--at: `{name}` is {_listed(given[is_new])}, which neither the run nor the table shows. "
            f"{_known(labels)}Correct it, or give a table with a row that has it."
        )


def _listed(labels: pd.Series) -> str:
    return listing(map(repr, labels.drop_duplicates().tolist()))


def _known(labels: Sequence[str]) -> str:
    return f"The known labels are {listing(map(repr, labels))}. " if labels else ""


def _quoted_in(formula: ModelFormula) -> list[str]:
    trees = (tree_of(factor, formula.columns) for factor in (*formula.factors, *formula.offsets))
    constants = (node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return [value for value in constants if isinstance(value, str) and value not in formula.columns]


def _folded(labels: Any) -> pd.Index:
    return pd.Index(labels, dtype=str).str.strip().str.casefold()
