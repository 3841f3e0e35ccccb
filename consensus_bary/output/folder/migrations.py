"""What the JSON of an earlier format lacks, filled in as it is read. The files themselves never change."""

from typing import Any

from consensus_bary.formula.design.row_record import Table
from consensus_bary.formula.saved import FIRST_SYNTAX

Json = dict[str, Any]


def current_metrics(metrics: Json) -> Json:
    """Format 1 had only fits, and format 2 only chains for groups."""
    metrics = {"finish": "fit"} | metrics
    if "groups" in metrics:
        metrics["groups"] = {"method": "chains"} | metrics["groups"]
    return metrics


def current_encoding(saved: Json) -> Json:
    saved = {"syntax": FIRST_SYNTAX, "model": None} | saved
    if saved["model"]:  # Before format 6, the coefficients' default priors were all independent.
        saved["model"] = {"factor_scales": None} | saved["model"]
    if "checksums" not in saved:
        saved |= {"checksums": _checksums(saved), "stretches": []}
    return saved


def _checksums(saved: Json) -> list[Table]:
    """Before format 6, a folder had each table's whole sum, and only the number of all their rows."""
    rows = int(saved["model"]["summary"]["rows"]) if saved["model"] else 0
    # Any of those tables may have had a single row.
    parts = [Table.of(1, int(text, 16)) for text in saved.get("tables", [])]
    return [Table.of(rows, int(saved["fingerprint"], 16)), *parts]
