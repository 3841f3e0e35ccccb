"""Deciding whether a column of text holds numbers, truth values or levels, and converting it."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from consensus_bary.core import InputError, warn
from consensus_bary.readers.tables import notation as spelling
from consensus_bary.readers.tables.labels import AlsoLabels, Labels, Values, in_order
from consensus_bary.readers.tables.notation import Notation

# Up to this many distinct numbers can be the levels of a factor, as in 1, 2, 3, 4+.
FEW_LEVELS = 12
_LEAST_SHARE_OF_WORDS = 0.1
_MOST_LEVELS_COMPARED = 5_000
_OPEN_ENDED = r"[0-9]+ ?(?:\+|(?:or )?more)|(?:>=?|≥) ?[0-9]+"
_PLACEHOLDER = r"[^\pL\pN]+|#.*|(?i:missing|error|n\.a\.?|n\.d\.?)"
_NOT_A_LEVEL = rf"{spelling.NUMBER}|(?i:true|false)|[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}.*"


@dataclass(frozen=True)
class Storage:
    """What a source says about a column's cells, beyond their characters."""

    keeps_words: bool = False  # It has a missing value of its own, so a word such as NA is text.
    keeps_digits: bool = False  # It could have stored numbers, and stores these cells as text.


@dataclass(frozen=True)
class Origin:
    """Where a column came from, for messages."""

    source: str
    column: str
    place_of: Callable[[int], str]
    storage: Storage = Storage()

    def error(self, text: pa.ChunkedArray, wrong: np.ndarray, complaint: str) -> InputError:
        row = int(wrong.argmax())
        others = int(wrong.sum()) - 1
        more = f" (and {others:,} more)" if others else ""
        cell = text[row].as_py()[:60]
        return InputError(
            f"{self.source}, {self.place_of(row)}, column {self.column!r}: {cell!r}{more} {complaint}"
        )


def convert(column: pa.ChunkedArray, origin: Origin, notation: Notation) -> pd.Series:
    if pa.types.is_floating(column.type):
        # Arrow's own joining would give a read-only array, which would have to be copied again.
        return narrowest(
            np.concatenate([[], *(part.to_numpy(zero_copy_only=False) for part in column.chunks)])
        )
    is_term = isinstance(origin.column, Values) and origin.column.is_term
    if is_term and not origin.storage.keeps_digits and _are_plain_counts(column):
        return convert(column.cast(pa.float64()), origin, notation)
    text = _trimmed(column)
    labels = _with_words(text, column, origin)
    if isinstance(origin.column, Labels) and labels.null_count < len(labels):
        return _levels(labels, origin)
    if text.null_count == len(text):
        has_words = is_term and labels.null_count < len(labels)
        return _levels(labels, origin) if has_words else pd.Series(np.full(len(text), np.nan))
    if is_term and _are_codes(text, origin):
        return _codes(labels, origin)
    numbers = _numbers(text, origin, notation)
    if numbers is None:
        _refuse_spoiled_numbers(text, origin)
        return _levels(text if _all_match(text, _NOT_A_LEVEL) else labels, origin)
    if isinstance(origin.column, AlsoLabels):
        _warn_of_merged_labels(text, numbers, origin)
    return numbers


def holds_numbers(cells: list[str]) -> bool:
    """Whether some cells of text are all numbers, where they are not missing."""
    present = {cell.strip() for cell in cells} - spelling.MISSING
    return bool(present) and all(re.fullmatch(spelling.NUMBER, cell) for cell in present)


def has_leading_zeros(text: pa.ChunkedArray) -> bool:
    return bool(pc.any(pc.and_(pc.starts_with(text, "0"), pc.greater(pc.binary_length(text), 1))).as_py())


def _are_plain_counts(column: pa.ChunkedArray) -> bool:
    """Whether every cell is a few digits without a leading zero. That is quick to test, and common."""
    if not pc.all(pc.ascii_is_decimal(column)).as_py():
        return False
    return pc.max(pc.binary_length(column)).as_py() <= 15 and not has_leading_zeros(column)


def _are_codes(text: pa.ChunkedArray, origin: Origin) -> bool:
    """Whether numerals name levels: they have leading zeros, or are stored as text and repeat."""
    are_digits = _all_match(text, "[0-9]+")
    if are_digits and has_leading_zeros(text):
        return True
    if not origin.storage.keeps_digits or not _all_match(text, spelling.NUMBER):
        return False
    distinct = pc.count_distinct(text).as_py()
    repeat = 2 * distinct <= len(text) - text.null_count
    # Many fractions are measurements, however they are stored.
    if not ((repeat or distinct <= FEW_LEVELS) if are_digits else (repeat and distinct <= FEW_LEVELS)):
        return False
    warn(
        f"{origin.source}, column {origin.column!r}: its numerals are stored as text, so they are read as "
        f"{distinct:,} levels. For a slope, write as.numeric({origin.column})."
    )
    return True


def _codes(text: pa.ChunkedArray, origin: Origin) -> pd.Series:
    """A factor whose levels are in the order of their values."""
    labels = _levels(text, origin)
    return labels.astype(pd.CategoricalDtype(in_order(labels.dropna().unique().tolist())))


def _with_words(text: pa.ChunkedArray, column: pa.ChunkedArray, origin: Origin) -> pa.ChunkedArray:
    """The trimmed text, with those words for a missing value put back that are labels here."""
    words = spelling.MISSING_WORDS if origin.storage.keeps_words else frozenset()
    if isinstance(origin.column, Labels) and origin.column.known is not None:
        words = (words | {"."}) & origin.column.known
    if not words or text.null_count == column.null_count:
        return text
    return pc.if_else(pc.is_in(column, pa.array(sorted(words), column.type)), column, text)


def _warn_of_merged_labels(text: pa.ChunkedArray, numbers: pd.Series, origin: Origin) -> None:
    pairs = pd.DataFrame({"text": text.to_pandas(), "number": numbers}).dropna().drop_duplicates()
    if len(merged := pairs[pairs["number"].duplicated(keep=False)]):
        first, second = merged.sort_values("number", kind="stable")["text"].iloc[:2]
        warn(
            f"{origin.source}, column {origin.column!r}: {first!r} and {second!r} are read as one label, "
            "because the formula also computes with the column. To keep them apart, give the labels a "
            "column of their own."
        )


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_trim_whitespace(pc.utf8_trim(column, "\0\ufeff\u200b"))
    return pc.if_else(pc.is_in(text, pa.array(sorted(spelling.MISSING), text.type)), None, text)


def _matches(text: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False).to_numpy()


def _all_match(text: pa.ChunkedArray, pattern: str) -> bool:
    # Most columns that fail do so in their first rows.
    parts = (text[:100], text)
    return all(_matches(part, pattern).sum() == len(part) - part.null_count for part in parts)


def narrowest(values: np.ndarray) -> pd.Series:
    """Integers if every value is whole, so that 12 and 12.0 read alike."""
    whole = all(np.all((part == np.rint(part)) & (np.abs(part) <= 2**53)) for part in (values[:100], values))
    return pd.Series(values.astype(np.int64) if whole else np.require(values, requirements="W"), copy=False)


def _numbers(text: pa.ChunkedArray, origin: Origin, notation: Notation) -> pd.Series | None:
    if _all_match(text, "-?[0-9]+"):
        return _integers(text, origin)
    with_point, with_comma = (_all_match(text, form) for form in (spelling.WITH_POINT, spelling.WITH_COMMA))
    if with_point and with_comma:
        return _floats(text, _settle_decimal_mark(text, origin, notation))
    return _floats(text, "." if with_point else ",") if with_point or with_comma else None


def _integers(text: pa.ChunkedArray, origin: Origin) -> pd.Series:
    if not text.null_count and pc.max(pc.binary_length(text)).as_py() <= 18:
        return pd.Series(text.cast(pa.int64()).to_numpy(), copy=True)
    numbers = _floats(text, ".")
    # Identifiers too long for a double would run together.
    merged = numbers.abs().max() > 2**53 and numbers.nunique() < pc.count_distinct(text).as_py()
    return _levels(text, origin) if merged else numbers


def _settle_decimal_mark(text: pa.ChunkedArray, origin: Origin, notation: Notation) -> str:
    """The decimal mark of a column whose every cell reads with either."""
    commas, points = _matches(text, ".*,.*"), _matches(text, r"[^#]*\.[^#]*")
    unsettled = commas if commas.any() and notation.decimal is None else points & notation.doubts_points
    if unsettled.any():
        raise origin.error(
            text,
            unsettled,
            "is ambiguous: its mark may separate thousands or decimals. Save the numbers without thousands "
            "separators, with decimal points, and with commas between the columns.",
        )
    return "," if commas.any() and notation.decimal == "," else "."


def _floats(text: pa.ChunkedArray, decimal: str) -> pd.Series:
    rewrites = {
        f"^[-+−]?{spelling.NOT_A_NUMBER}$": "nan",
        f"{spelling.INFINITY}$": "inf",
        f"[{',' if decimal == '.' else '.'}{spelling.GROUP_SPACES}]": "",
        "−": "-",
    }
    if pc.any(pc.match_substring_regex(text, f"[^-+0-9eE{decimal}]")).as_py():
        for pattern, replacement in rewrites.items():
            text = pc.replace_substring_regex(text, pattern, replacement)
    return narrowest(pc.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy())


def _refuse_spoiled_numbers(text: pa.ChunkedArray, origin: Origin) -> None:
    present = text.is_valid().to_numpy()
    quantities = _matches(text, spelling.QUANTITY)
    if not quantities.any():
        return
    readable = max(_matches(text, spelling.WITH_POINT), _matches(text, spelling.WITH_COMMA), key=np.sum)
    wrong = present & ~readable
    if not _is_meant_as_numbers(text, present, quantities, wrong):
        return
    if quantities[wrong.argmax()]:
        cure = "Write it like -1234.5, with one decimal mark throughout and no unit, symbol or brackets."
    elif wrong[0] and wrong.sum() == 1:
        cure = "Correct it or leave it empty. If this is a row of units or a second header, delete the row."
    else:
        cure = "Correct it, or leave the cell empty if the value is missing."
    cure += " If the column is a factor, put it in C() in the formula."
    raise origin.error(text, wrong, f"is not a plain number, in a column of numbers. {cure}")


def _is_meant_as_numbers(
    text: pa.ChunkedArray, present: np.ndarray, quantities: np.ndarray, wrong: np.ndarray
) -> bool:
    distinct_numbers = pc.count_distinct(text.filter(quantities)).as_py()
    distinct_words = pc.count_distinct(text.filter(present & ~quantities)).as_py()
    mostly_numbers = quantities.sum() >= present.sum() / 2
    if distinct_numbers > FEW_LEVELS:
        # A few words may outnumber the numbers, as "below limit" does.
        return bool(mostly_numbers or distinct_words <= 3)
    levels_repeat = 2 * (distinct_numbers + distinct_words) <= present.sum()
    words_are_common = wrong.sum() > 1 and wrong.sum() >= _LEAST_SHARE_OF_WORDS * present.sum()
    words_are_levels = words_are_common or _matches(text, _OPEN_ENDED)[wrong].all()
    is_factor = levels_repeat and words_are_levels and not _matches(text, _PLACEHOLDER).any()
    return bool(mostly_numbers and not is_factor)


def _levels(text: pa.ChunkedArray, origin: Origin) -> pd.Series:
    if _all_match(text, "(?i:true|false)"):
        truth = pc.equal(pc.utf8_lower(text), "true").to_pandas()
        return truth.astype("boolean" if text.null_count else bool)
    counts = pc.value_counts(text.drop_null())
    distinct = counts.field("values").take(pc.array_sort_indices(counts.field("counts"), order="descending"))
    if len(distinct) > _MOST_LEVELS_COMPARED and pc.all(pc.string_is_ascii(distinct)).as_py():
        return text.to_pandas()
    levels = [unicodedata.normalize("NFC", level).replace("\u00a0", " ") for level in distinct.to_pylist()]
    if {level.lower() for level in levels} <= {"yes", "no"}:
        commonest = {level.lower(): level for level in reversed(levels)}
        levels = [commonest[level.lower()] for level in levels]
    _warn_of_lookalikes(levels[:_MOST_LEVELS_COMPARED], origin)
    return pa.array(levels, pa.string()).take(pc.index_in(text, distinct)).to_pandas()


def _warn_of_lookalikes(levels: list[str], origin: Origin) -> None:
    seen: dict[str, str] = {}
    for level in levels:
        key = re.sub(r"\s+", " ", unicodedata.normalize("NFKC", level).casefold()).rstrip(".")
        # Single letters, as in genotypes, differ by case on purpose.
        if len(key) > 2 and seen.setdefault(key, level) != level:
            warn(
                f"{origin.source}, column {origin.column!r}: {seen[key]!r} and {level!r} are read as "
                "different levels. If they are one, spell them alike."
            )
            return
