"""What is known about a fit, and the verdict drawn from it."""

from dataclasses import dataclass, field
from typing import Literal

Status = Literal["ok", "unverified", "warning", "failed"]
BEST_TO_WORST: tuple[Status, ...] = ("ok", "unverified", "warning", "failed")


@dataclass(frozen=True)
class Finding:
    status: Status
    reason: str


@dataclass(frozen=True)
class Verdict:
    findings: tuple[Finding, ...] = ()

    @property
    def status(self) -> Status:
        return max((finding.status for finding in self.findings), key=BEST_TO_WORST.index, default="ok")

    @property
    def reasons(self) -> list[str]:
        """The gravest first."""
        return [f.reason for f in sorted(self.findings, key=lambda f: -BEST_TO_WORST.index(f.status))]


@dataclass(frozen=True)
class Health:
    """One MCMC run at its worst parameter. None stands for a statistic that the draws do not carry."""

    draws: int
    rhat: float
    rhat_parameter: str
    ess_bulk: float
    ess_tail: float
    ess_parameter: str
    divergences: int | None = None
    max_tree_depth_hits: int | None = None
    ebfmi: float | None = None


@dataclass(frozen=True)
class Round:
    """One evaluation of the full density during refinement."""

    kind: Literal["affine", "reshape"]
    points: int
    accepted: bool
    gain: float  # nats over the fit before it
    remaining: float  # the whitened BW-UVP that was still left to correct, in percent


@dataclass(frozen=True)
class Refinement:
    converged: bool
    rounds: list[Round] = field(default_factory=list)
    restless_parameter: str = ""  # the one that was moving most at the end


@dataclass(frozen=True)
class WeightCheck:
    """Pareto-smoothed importance weights of draws from the fit, against the full density."""

    points: int
    ess: float
    k_hat: float
    rejected_share: float  # of points at which the model has no finite density
    estimated_error: float  # whitened BW-UVP in percent, less its Monte Carlo noise
    error_noise: float
    worst_parameter: str
    marginal_gap: float  # the largest distance between distribution functions, less its noise


@dataclass(frozen=True)
class OtherMode:
    """A second peak of the full posterior."""

    shard: int | None  # that led to it, counted from one
    parameter: str  # that differs most between the two
    log_density_gap: float  # below the peak next to the fit
    visited: bool  # by a chain, and not just by an optimiser
    is_negligible: bool = False


@dataclass(frozen=True)
class FarTail:
    """The parameter with the most posterior mass far outside the fit."""

    parameter: str
    missing_variance: float  # three or more standard deviations out, in units of the fit's own
    missing_mass: float = 0.0  # around any one place that was searched


@dataclass(frozen=True)
class SpreadGap:
    """The parameter whose standard deviation, on the user's scale, is furthest from the weighted one."""

    parameter: str
    gap: float  # as a share, less its noise


@dataclass(frozen=True)
class UncertainSpread:
    """A parameter whose standard deviation, on the user's scale, cannot be known from the result's draws."""

    parameter: str
    error: float  # as a share of it
    mixes_slowly: bool  # so that as many draws from longer chains would be enough


@dataclass(frozen=True)
class ModeMass:
    """One mode's share of the posterior, by two routes, each with its standard error."""

    mass: float  # of the chains' draws
    error: float
    weighed_mass: float  # of importance weights
    weighed_error: float


@dataclass(frozen=True)
class SeveralModes:
    masses: list[ModeMass]
    parameter: str  # in which they differ most
    found_all: bool  # the search ran out of new ones
    relabelled: bool
    unweighed: int = 0  # modes that the chains hardly saw, and that nothing shows to be light


@dataclass(frozen=True)
class EffectsHealth:
    """The worst of a multilevel model's group effects."""

    rhat: float
    rhat_parameter: str
    ess: float
    ess_parameter: str
    spread_error: float  # of a standard deviation, as a share of it
    spread_parameter: str


@dataclass(frozen=True)
class ChainEvidence:
    """The exact sampler's run, before any thinning."""

    health: Health
    spread_error: float  # the largest relative Monte Carlo error of an unconstrained coordinate's sd
    spread_parameter: str
    far_tail: FarTail | None  # in a multilevel model, only what its other modes hold
    modes: SeveralModes | None
    effects: EffectsHealth | None = None
    uncertain_spreads: list[UncertainSpread] = field(default_factory=list)  # after thinning; the worst first
