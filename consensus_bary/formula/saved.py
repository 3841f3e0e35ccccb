"""A formula from a run folder. Anyone may have written it, so it is data until the user says otherwise."""

from pathlib import Path

SYNTAX = 2  # In folders without this mark, a %in% b stands for b + b:a.
_typed: set[str] = set()


class SavedFormula(str):
    """Text that remembers its folder, wherever it is passed. `parse_formula` guards the terms of one."""

    folder: Path
    syntax: int
    is_trusted: bool

    @classmethod
    def of(cls, text: object, folder: Path, syntax: int, is_trusted: bool) -> "SavedFormula":
        formula = cls(text)
        formula.folder, formula.syntax, formula.is_trusted = folder, syntax, is_trusted or formula in _typed
        return formula

    def __str__(self) -> str:
        return self


def remember_typed(text: str) -> None:
    """The user has had this process fit the formula, so a folder may repeat it."""
    if not isinstance(text, SavedFormula):
        _typed.add(text)
