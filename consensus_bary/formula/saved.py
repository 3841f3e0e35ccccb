"""A formula from a run folder. Anyone may have written it, so it is data until the user says otherwise."""

from pathlib import Path

# A folder's formula keeps the meaning that it was fitted with, so the folder records its syntax.
FIRST_SYNTAX = 1
R_NESTING = 2  # Before it, a %in% b stood for b + b:a.
# Before this, a logical term was a number, text never equalled a number, relevel() counted only the levels
# with rows, and scale() and the like ignored the weights.
R_VALUES = 3
SYNTAX = R_VALUES
_typed: set[str] = set()


class SavedFormula(str):
    """Text that remembers its folder, wherever it is passed. `parse_formula` guards the terms of one."""

    folder: Path
    syntax: int
    is_trusted: bool

    @classmethod
    def of(cls, text: object, folder: Path, syntax: int, is_trusted: bool) -> "SavedFormula":
        formula = cls(text)
        formula.folder = folder
        formula.syntax = syntax
        formula.is_trusted = is_trusted or formula in _typed
        return formula

    def __str__(self) -> str:
        return self


def syntax_of(text: str) -> int:
    return text.syntax if isinstance(text, SavedFormula) else SYNTAX


def remember_typed(text: str) -> None:
    """The user has had this process fit the formula, so a folder may repeat it."""
    if not isinstance(text, SavedFormula):
        _typed.add(text)
