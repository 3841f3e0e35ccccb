"""What a design's columns are, without any row or any code."""

from dataclasses import dataclass
from typing import Any

from consensus_bary.models.regression.effects import Varying
from consensus_bary.models.regression.families.family import Family


@dataclass(frozen=True)
class Structure:
    family: Family
    outcome: str
    column_names: list[str]
    has_intercept: bool
    varying: tuple[Varying, ...]

    @property
    def all_columns(self) -> list[str]:
        return [*self.column_names, *(term for factor in self.varying for term in factor.terms)]

    def to_json(self) -> dict[str, Any]:
        """Without the family, which an `Encoding` names, and without the groups' ids."""
        varying = [
            {"name": f.name, "terms": list(f.terms), "blocks": list(f.blocks), "intercept": f.has_intercept}
            for f in self.varying
        ]
        fixed = {"outcome": self.outcome, "columns": self.column_names, "intercept": self.has_intercept}
        return fixed | {"varying": varying}

    @classmethod
    def from_json(cls, saved: dict[str, Any], family: Family) -> "Structure":
        varying = tuple(
            Varying(str(f["name"]), (), (*map(str, f["terms"]),), (*map(int, f["blocks"]),), f["intercept"])
            for f in saved["varying"]
        )
        if any(sum(f.blocks) != len(f.terms) or min(f.blocks) < 1 for f in varying):
            raise ValueError("a factor's terms and blocks do not match")
        return cls(family, str(saved["outcome"]), [*map(str, saved["columns"])], saved["intercept"], varying)
