"""A finished run's formula, on its way from the folder to the code that evaluates it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from consensus_bary.models.regression.formula.saved import SavedFormula
from consensus_bary.output.folder.contents import Contents


def with_formula_guarded(folder: Path, contents: Contents, trust_formula: bool) -> Contents:
    """encoding.json holds the formula for new rows, and run.json for loading the training rows again."""
    syntax = (contents.encoding or {}).get("syntax", 1)

    def guarded(file: Any, part: str, key: str) -> Any:
        match file and file.get(part):
            case dict(values) if values.get(key) is not None:
                text = SavedFormula.of(values[key], folder, syntax, trust_formula is True)
                return file | {part: values | {key: text}}
        return file

    record = guarded(contents.record, "settings", "formula")
    return replace(contents, record=record, encoding=guarded(contents.encoding, "encoding", "text"))
