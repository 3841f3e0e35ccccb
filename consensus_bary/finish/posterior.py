"""The answer, whichever finisher made it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from consensus_bary.core.draws import Draws, Effects, Layout
from consensus_bary.core.numerics import Array, Density, Mixture
from consensus_bary.core.numerics.expansion import Expansion
from consensus_bary.core.numerics.peaks import Mode
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.diagnostics.quantities import Quantities
from consensus_bary.models.full_density import FullDensity

if TYPE_CHECKING:
    from consensus_bary.regression.update.saved_stand_in import SavedStandIn


@dataclass(frozen=True)
class Posterior:
    draws: Draws
    findings: list[Finding]  # what its finisher holds against it
    evidence: dict[str, Any]  # the measurements behind those, for metrics.json
    fit: Mixture  # that the draws came from, or that the chains' transform rests on
    effects: Effects | None = None  # of a multilevel model
    points: Array | None = None  # the draws' global coordinates, on the unconstrained scale
    expansion: Expansion | None = None  # of a regression's log posterior, for an update to reach past the fit
    density: FullDensity | None = None  # that the `points` are from, for as long as the workers hold the rows
    other_modes: tuple[Mode, ...] = ()  # all that were found, however low
    stand_in: "SavedStandIn | None" = None  # of a regression, for later fits to build on


@dataclass(frozen=True)
class Target:
    density: Density
    labels: list[str]  # of the unconstrained coordinates
    layout: Layout
    constrain: Callable[[Array], Array]  # from points to the values that `layout` names
    # Any faster forms of the density, for large batches. The second's gradient is not to be used.
    rough_density: Density | None = None
    log_density: Density | None = None
    is_unimodal: bool = False  # by a theorem
    reported: Quantities | None = None  # by a user's model: its parameters, and what it derives from them
