"""A merged posterior for which there is no model to ask, with what is known of its error."""

from typing import Any, NamedTuple

from consensus_bary.core.numerics import Mixture
from consensus_bary.diagnostics.evidence import Finding


class Estimate(NamedTuple):
    fit: Mixture
    error: float | None  # in whitened BW-UVP, as estimated. None for the barycenter as it is.
    advice: str  # if that is large
    findings: list[Finding]
    evidence: dict[str, Any]
