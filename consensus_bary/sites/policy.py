"""The rules that a site sets for its answers. Nothing in a request can change them."""

import os
import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from platformdirs import user_data_path

from consensus_bary.core import InputError, suggestion


def _default_record() -> Path:
    """Return a folder that is not the cache, which may be emptied at any time."""
    return Path(os.environ.get("CONSENSUS_BARY_RECORD") or user_data_path("consensus-bary") / "record")


@dataclass(frozen=True)
class Policy:
    """Its fields are the keys of a policy file."""

    min_rows: int = 5
    columns: list[str] | None = None  # that a request may use. None allows all.
    max_parameters_per_row: float = 0.33
    counts: str | None = None  # a column that says how many people each row stands for
    record: Path = field(default_factory=_default_record)

    @classmethod
    def of(cls, path: str | os.PathLike[str] | None, allow_small: bool = False) -> "Policy":
        """Return the policy in a file, or else the default one, which `allow_small` loosens."""
        if path is None:
            return cls(min_rows=1, max_parameters_per_row=float("inf")) if allow_small else cls()
        if allow_small:
            raise InputError(
                f"--allow-small cannot loosen the policy in {path}. Leave it out, or lower min_rows there."
            )
        rules = _read(Path(path))
        if "record" in rules:
            rules["record"] = Path(path).parent / Path(rules["record"]).expanduser()
        return cls(**rules)


def _read(path: Path) -> dict[str, Any]:
    try:
        rules = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"The policy {path} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(
            f"The policy {path} is not TOML in UTF-8 ({error}). Write lines such as min_rows = 10."
        ) from None
    known = [one.name for one in fields(Policy)]
    for name, value in rules.items():
        if name not in known:
            raise InputError(f"The policy {path} has no rule `{name}`. {suggestion(name, known)}")
        if wanted := _wanted(name, value):
            raise InputError(f"In the policy {path}, {name} must be {wanted}, and is {value!r}.")
    return rules


def _wanted(name: str, value: Any) -> str | None:
    """Return what a rule's value should have been, or None if it is that."""
    if name == "min_rows":
        return None if type(value) is int and value >= 1 else "a whole number of 1 or more"
    if name == "max_parameters_per_row":
        return None if type(value) in (int, float) and value > 0 else "a number above 0"
    if name == "columns":
        is_names = isinstance(value, list) and all(isinstance(one, str) for one in value)
        return None if is_names else 'a list of names, such as ["age", "died"]'
    return None if isinstance(value, str) and value else "a name in quotes"
