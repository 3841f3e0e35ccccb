"""The solver's options, checked before the fit starts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch.distributions import Distribution

from consensus_bary.barycenters.geometry.costs import Cost, read_cost
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.barycenters.weighted_inputs import is_number
from consensus_bary.core import InputError
from consensus_bary.core.limits import check_limit
from consensus_bary.core.numerics import Array
from consensus_bary.core.options import check_choice, check_count

_MOST_COMPONENTS = 256
_CHOICES = {
    "family": ("gaussian", "mixture", "auto"),
    "start": ("closed-form", "cold"),
    "preset": ("default", "paper"),
    "regularizer": ("quadratic", "entropy"),
    "cyclical": ("shifts", "reversed", "off"),
    "gradient": ("pathwise", "score"),
}
_OR_OBJECT = {"family": (Distribution, "torch distribution"), "start": (Barycenter, "Barycenter")}
_PAPER: dict[str, Any] = {
    "cyclical": "reversed",
    "gradient": "score",
    "start": "cold",
    "hidden": (128, 256),
    "learning_rate": 0.001,
    "batch_size": 1024,
    "steps": 20_000,
}


@dataclass(frozen=True, eq=False)
class SolverOptions:
    """None means that the value is chosen from the problem."""

    cost: Cost
    seed: int
    device: torch.device
    family: Any = "gaussian"
    components: int | None = None
    preset: str = "default"
    regularizer: str = "quadratic"
    epsilon: float | None = None
    cyclical: str = "shifts"
    gradient: str = "pathwise"
    start: str | Barycenter = "closed-form"
    align: bool | None = None
    hidden: Sequence[int] | None = None
    learning_rate: float | None = None
    batch_size: int | None = None
    steps: int | None = None
    max_steps: int = 20_000
    tolerance: float | None = None
    monitor: Callable[[Barycenter], float] | None = None
    progress: Callable[[int, int], None] | None = None

    @property
    def is_paper(self) -> bool:
        return self.preset == "paper"

    @property
    def is_cold(self) -> bool:
        return self.start == "cold"

    @property
    def has_own_family(self) -> bool:
        return isinstance(self.family, Distribution)

    @property
    def is_quadratic(self) -> bool:
        """Whether means can be set aside, and the cost reduced to a product."""
        return self.cost.is_quadratic and not self.has_own_family

    @property
    def learns_alignment(self) -> bool:
        """Not for a mixture: its ε is too small for the potentials to follow a cost that keeps moving."""
        is_plain = self.family == "gaussian" and self.align is None and not self.is_paper
        return is_plain and self.is_quadratic and self.is_cold

    @property
    def is_aligned(self) -> bool:
        by_default = self.is_quadratic and not self.is_cold and not self.is_paper
        return by_default if self.align is None else self.align


OPTION_NAMES = (*(field.name for field in fields(SolverOptions)), "norm")


def read_options(given: Mapping[str, Any], draws: Array, seed: int, device: torch.device) -> SolverOptions:
    """The cost is tried on `draws`, from any one input."""
    given = dict(given)
    for name, value in given.items():
        kind, noun = _OR_OBJECT.get(name, ((), ""))
        if name in _CHOICES and not isinstance(value, kind):
            subject = f"Unless it is a {noun}, {name}" if noun else name
            check_choice(subject, value, _CHOICES[name])
    cost = read_cost(given.pop("cost", 2), given.pop("norm", 2), draws, device)
    options = SolverOptions(cost, seed, device, **(_PAPER if given.get("preset") == "paper" else {}) | given)
    _check_values(options)
    _check_combination(options)
    return options


def _check_values(options: SolverOptions) -> None:
    for name in ("epsilon", "learning_rate", "tolerance"):
        value = getattr(options, name)
        if value is not None and not (is_number(value) and 0 < value < math.inf):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    for name, least in (("batch_size", 4), ("steps", 4), ("components", 1)):
        if getattr(options, name) is not None:
            check_count(name, getattr(options, name), least)
    check_count("max_steps", options.max_steps, least=4)
    check_limit(options.components or 1, _MOST_COMPONENTS, "components", "Use fewer.")
    if options.hidden is not None:
        if not isinstance(options.hidden, tuple | list) or not options.hidden:
            raise InputError(
                f"hidden must be a list of layer widths, such as (64, 64), not {options.hidden!r}."
            )
        for width in options.hidden:
            check_count("Each width in hidden", width, least=1)
    if not isinstance(options.align, bool | None):
        raise InputError(f"align must be True or False, not {options.align!r}.")
    if options.monitor is not None and not callable(options.monitor):
        raise InputError("monitor must be a function from a Barycenter to a number.")
    if options.progress is not None and not callable(options.progress):
        raise InputError("progress must be a function of the steps done and the steps expected.")


def _check_combination(options: SolverOptions) -> None:
    if options.has_own_family and options.gradient == "pathwise" and not options.family.has_rsample:
        raise InputError(f"{type(options.family).__name__} has no rsample. Use gradient='score'.")
    if options.has_own_family and isinstance(options.start, Barycenter):
        raise InputError("A torch distribution is its own start. Drop the start option.")
    if options.family != "mixture" and options.components not in (None, 1):
        raise InputError("components applies only to family='mixture'.")
    if options.align and not options.is_quadratic:
        raise InputError("align=True needs a quadratic cost and a Gaussian or mixture family.")
    if options.is_paper and (options.cyclical == "shifts" or options.align):
        raise InputError(
            "The paper's objective has neither cyclical='shifts' nor align=True. Drop the preset."
        )
