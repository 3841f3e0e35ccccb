"""One type for each column of several files, so that they read as one file of all their rows would.

Workers hold the files, so it takes two rounds. Their schemas give the type that holds them all. Then their
distinct text and labels decide what depends on a whole column: numbers or levels, and the levels' order.
"""

import contextlib
import graphlib
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from consensus_bary.core import InputError, warn
from consensus_bary.readers.tables.columnar import to_frame
from consensus_bary.readers.tables.columns import Origin, Storage
from consensus_bary.readers.tables.labels import Labels, settle_labels
from consensus_bary.readers.tables.parquet_folder import FOLDER_KEY
from consensus_bary.readers.tables.read import digits_are_text, tidy_column

_MOST_WORDS = 5_000  # A file with more is no factor that can be fitted, and is converted on its own.
_MOST_REPEATS = 200_000
# Of one file, for each column: a factor's levels, or each distinct value with its count and first row.
Vocabulary = dict[str, list[str] | pd.DataFrame | None]


@dataclass(frozen=True, eq=False)
class CommonTypes:
    """With no fields filled, each file is read on its own."""

    types: dict[str, pa.DataType] = field(default_factory=dict)
    factors: dict[str, pd.CategoricalDtype] = field(default_factory=dict)  # those stored as such
    readings: dict[str, pd.Series] = field(default_factory=dict)  # of text and labels, by the stored value
    # Columns that are text only because they name folders, or because some file holds them so.
    untyped: frozenset[str] = frozenset()

    @classmethod
    def of_schemas(cls, schemas: dict[str, pa.Schema]) -> "CommonTypes":
        names = next(iter(schemas.values())).names
        types = {}
        untyped = set()
        for name in names:
            fields = {file: schema.field(name) for file, schema in schemas.items()}
            types[name] = _common_type(name, {own.type: file for file, own in fields.items()})
            if any(own.metadata == FOLDER_KEY or _is_number(own.type) for own in fields.values()):
                untyped.add(name)
        return cls(types, untyped=frozenset(untyped))

    def vocabulary(self, table: pa.Table, columns: list[str], file: str) -> Vocabulary:
        found: Vocabulary = {}
        for name in columns:
            kind = self.types[name]
            is_labels = isinstance(name, Labels)
            if pa.types.is_dictionary(kind):
                found[name] = self._stored(table, name, file).cat.categories.tolist()
            elif _is_text(kind) or (is_labels and not pa.types.is_nested(kind)):
                distinct = _distinct(self._stored(table, name, file), file)
                found[name] = distinct if is_labels or len(distinct) <= _MOST_WORDS else None
        return found

    def with_vocabularies(
        self, vocabularies: list[Vocabulary], columns: list[str], root: str
    ) -> "CommonTypes":
        factors = {}
        readings = {}
        keeps_digits = digits_are_text({name: self._examples(name, vocabularies) for name in columns})
        for name in (name for name in columns if name in vocabularies[0]):
            parts: list = [vocabulary[name] for vocabulary in vocabularies]
            if pa.types.is_dictionary(kind := self.types[name]):
                factors[name] = _merged_levels(parts, kind.ordered, f"{root}, column {name!r}")
            elif all(part is not None for part in parts):
                storage = Storage() if name in self.untyped else Storage(True, keeps_digits)
                readings[name] = _readings(name, parts, root, storage)
        return CommonTypes(self.types, factors, readings, self.untyped)

    def _examples(self, name: str, vocabularies: list[Vocabulary]) -> pd.Series:
        """Some values of the column's type. Text with too many to list is taken for numerals."""
        if not _is_text(self.types[name]):
            return pd.Series([], dtype=float if _is_number(self.types[name]) else object)
        found = (vocabulary[name] for vocabulary in vocabularies)
        listed = (part["value"] for part in found if isinstance(part, pd.DataFrame) and len(part))
        return next(listed, pd.Series(["0"]))

    def frame(self, table: pa.Table, columns: list[str], file: str) -> pd.DataFrame:
        stored = {name: self._stored(table, name, file) for name in columns}

        def tidied(name: str) -> pd.Series:
            storage = Storage(keeps_words=name not in self.untyped)
            return tidy_column(stored[name], Origin(file, name, lambda row: f"row {row + 1}", storage))

        own = {name: tidied(name) for name in columns if name not in self.readings}
        frame = pd.DataFrame(own, pd.RangeIndex(len(table)), copy=False)
        frame.index = pd.RangeIndex(1, len(table) + 1, name="row")
        for name, factor in self.factors.items():
            frame[name] = frame[name].cat.set_categories(factor.categories, factor.ordered)
        for name, readings in self.readings.items():
            frame[name] = readings.array.take(
                readings.index.get_indexer(pd.Index(stored[name])), allow_fill=True
            )
        return frame[columns]

    def _stored(self, table: pa.Table, name: str, file: str) -> pd.Series:
        column = table[name]
        kind = self.types.get(name, column.type)
        try:
            if pa.types.is_dictionary(kind) and not pa.types.is_dictionary(column.type):
                column = column.cast(kind.value_type).dictionary_encode()
            # A long integer may be rounded to a double, unless it is a label.
            column = column.cast(kind, safe=isinstance(name, Labels) or not pa.types.is_floating(kind))
        except pa.ArrowException as error:
            raise InputError(
                f"{file}: the column `{name}` does not fit {kind}, which other files need ({error}). Write "
                "all the files with one type for it, such as text for ids."
            ) from None
        return to_frame(pa.table([column], [name]))[name]


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _common_type(name: str, file_of: dict[pa.DataType, str]) -> pa.DataType:
    kinds = [kind for kind in file_of if kind != pa.null()] or [pa.null()]
    if factors := [kind for kind in kinds if pa.types.is_dictionary(kind)]:
        return pa.dictionary(pa.int32(), pa.large_string(), any(kind.ordered for kind in factors))
    if len(kinds) == 1:
        return kinds[0]
    if any(map(_is_text, kinds)):
        return pa.large_string()
    if all(_is_number(kind) or kind == pa.bool_() for kind in kinds):
        if not all(pa.types.is_integer(kind) or kind == pa.bool_() for kind in kinds):
            return pa.float64()
        return pa.decimal128(20) if pa.uint64() in kinds else pa.int64()
    # Dates join times as midnights, and times in several zones are shown in the first.
    zone = next((kind.tz for kind in kinds if getattr(kind, "tz", None)), None)
    alike = [pa.timestamp("s") if pa.types.is_date(kind) else kind for kind in kinds]
    alike = [pa.timestamp(kind.unit, zone) if getattr(kind, "tz", None) else kind for kind in alike]
    with contextlib.suppress(pa.ArrowException):
        return pa.unify_schemas([pa.schema({name: kind}) for kind in alike], promote_options="permissive")[
            0
        ].type
    found = ", but ".join(f"{kind} in {file_of[kind]}" for kind in kinds)
    raise InputError(f"The column `{name}` is {found}. Write all the files with one type for it.")


def _merged_levels(orders: list[list[str]], is_ordered: bool, where: str) -> pd.CategoricalDtype:
    """In an order that agrees with every file's, if there is one. A file may list only its own levels."""
    every = list(dict.fromkeys(level for order in orders for level in order))
    if not is_ordered and all(order == sorted(order) for order in orders):
        return pd.CategoricalDtype(sorted(every))
    steps = {step for order in orders for step in pairwise(order)}
    earlier: dict[str, list[str]] = {level: [] for level in every}
    for first, second in sorted(steps):
        earlier[second].append(first)
    try:
        merged = list(graphlib.TopologicalSorter(earlier).static_order())
        is_settled = steps.issuperset(pairwise(merged))
    except graphlib.CycleError:
        merged = every
        is_settled = False
    if is_ordered and not is_settled:
        warn(
            f"{where}: the files do not settle the order of its levels, so it is read as a factor without "
            "one. Write each file with all the levels, in one order."
        )
    return pd.CategoricalDtype(merged, is_ordered and is_settled)


def _distinct(column: pd.Series, file: str) -> pd.DataFrame:
    codes = pd.factorize(column)[0]
    found, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    firsts = firsts[found >= 0]
    counts = counts[found >= 0]
    return pd.DataFrame(
        {"value": column.array.take(firsts), "count": counts, "row": firsts + 1, "file": file}
    )


def _readings(name: str, parts: list[pd.DataFrame], root: str, storage: Storage) -> pd.Series:
    """What each stored value is read as, by the rules for one table, which go by how often it occurs."""
    every = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    distinct = every.drop_duplicates("value")
    counts = np.bincount(pd.factorize(every["value"])[0], every["count"])
    repeats = np.ceil(counts / max(1, counts.sum() / _MOST_REPEATS)).astype(np.intp)
    places = distinct["row"].astype(str) + " of " + distinct["file"]
    column = pd.Series(distinct["value"].array, pd.Index(places)).repeat(repeats)
    origin = Origin(root, name, lambda row: f"row {column.index[row]}", storage)
    tidied = tidy_column(column.reset_index(drop=True), origin)
    read = settle_labels(tidied.to_frame(name), [name], root)[name]
    return read.iloc[repeats.cumsum() - repeats].set_axis(pd.Index(distinct["value"]))
