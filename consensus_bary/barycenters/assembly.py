"""Builds the solver's parts for one problem: coordinates, family, objective and batches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from consensus_bary.barycenters.batches import InputBatches
from consensus_bary.barycenters.costs import Cost
from consensus_bary.barycenters.dual import DebiasedDual, Dual
from consensus_bary.barycenters.families import Family, MixtureFamily
from consensus_bary.barycenters.frame import ClosedForm, Frame, centred, cold_start
from consensus_bary.barycenters.kernels import GeneralKernel, QuadraticKernel
from consensus_bary.barycenters.linear_control import LinearControl
from consensus_bary.barycenters.options import Options, check_choice
from consensus_bary.barycenters.paper_dual import PaperDual
from consensus_bary.barycenters.problem import Problem, check_whole_number
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.barycenters.shape import choose_components, pool, starting_mixture
from consensus_bary.barycenters.subspace import Subspace
from consensus_bary.barycenters.torch_family import TorchFamily
from consensus_bary.barycenters.training import Trainer
from consensus_bary.barycenters.tuning import Tuning, tune
from consensus_bary.core.arrays import Array
from consensus_bary.core.errors import InputError
from consensus_bary.core.limits import check_limit
from consensus_bary.core.mixture import Mixture
from consensus_bary.core.seeds import stream

_DEFAULT_COMPONENTS = 16
_MOST_COMPONENTS = 256


@dataclass(frozen=True, eq=False)
class Request:
    """Everything that was asked for, apart from the inputs."""

    family: Any
    components: int | None
    cost: Cost
    options: Options
    seed: int
    device: torch.device

    def __post_init__(self) -> None:
        if not self.has_own_family:
            check_choice("family", self.family, ("gaussian", "mixture", "auto"), " or a torch distribution")
        elif self.options.gradient == "pathwise" and not self.family.has_rsample:
            raise InputError(f"{type(self.family).__name__} has no rsample. Use gradient='score'.")
        elif isinstance(self.options.start, Barycenter):
            raise InputError("A torch distribution is its own start. Drop the start option.")
        if self.components is not None:
            check_whole_number("components", self.components, least=1)
            check_limit(self.components, _MOST_COMPONENTS, "components", "Use fewer.")
            if self.family != "mixture" and self.components != 1:
                raise InputError("components applies only to family='mixture'.")
        if self.options.align and not self.is_quadratic:
            raise InputError("align=True needs a quadratic cost and a Gaussian or mixture family.")

    @property
    def has_own_family(self) -> bool:
        return isinstance(self.family, Distribution)

    @property
    def is_quadratic(self) -> bool:
        """Whether means can be set aside, and the cost reduced to a product."""
        return self.cost.is_quadratic and not self.has_own_family

    @property
    def is_aligned(self) -> bool:
        if self.options.align is None:
            return self.is_quadratic and not self.options.is_cold and not self.options.is_paper
        return self.options.align


def assemble(
    request: Request, problem: Problem, subspace: Subspace, reduced: list[Array]
) -> tuple[Frame, Trainer]:
    """`problem` has positive weights only, and `reduced` holds its draws in the subspace."""
    options, device, rng = request.options, request.device, stream(request.seed, "vwb-cmr")
    closed_form = ClosedForm(reduced, problem.weights)
    frame = _frame(request, problem, subspace, reduced, closed_form)
    family: Family
    if request.has_own_family:
        tuning = tune(options, frame, components=1, is_gaussian=False, is_quadratic=False)
        family = TorchFamily(request.family, frame, tuning.batch_size, device)
    else:
        start = _start(request, frame, closed_form, rng)
        tuning = tune(options, frame, len(start.weights), len(start.weights) == 1, request.is_quadratic)
        family = MixtureFamily(
            start, tuning.batch_size, request.is_quadratic and not options.is_paper, rng, device
        )
    dual: Dual
    if options.is_paper:
        dual = PaperDual(frame, request.cost, options, tuning, rng, device)
    else:
        dual = _debiased_dual(request, frame, family, tuning, rng)
    return frame, Trainer(
        dual, family, InputBatches(frame.draws, tuning.batch_size, rng, device), options, tuning
    )


def _frame(
    request: Request, problem: Problem, subspace: Subspace, reduced: list[Array], closed_form: ClosedForm
) -> Frame:
    means = np.array([points[0] + (points - points[0]).mean(axis=0) for points in problem.draws])
    if request.is_aligned:
        white, couplings = closed_form.aligned
        return Frame(subspace, closed_form.root, white, problem.weights, means, couplings)
    if request.is_quadratic or request.options.is_cold:
        root: Array = closed_form.pooled_scale * np.eye(subspace.rank)
    else:
        root = closed_form.root
    if not request.cost.is_quadratic:
        spread = float(np.linalg.norm(subspace.basis @ root))
        subspace = replace(
            subspace, origin=request.cost.centre(means, problem.weights, spread, request.device)
        )
    inverse = np.linalg.inv(root)
    return Frame(subspace, root, [centred(points) @ inverse.T for points in reduced], problem.weights, means)


def _debiased_dual(
    request: Request, frame: Frame, family: Family, tuning: Tuning, rng: np.random.Generator
) -> DebiasedDual:
    if not request.is_quadratic:
        general = GeneralKernel(frame, request.cost, rng, request.device)
        return DebiasedDual(general, family, request.options, tuning, rng)
    kernel = QuadraticKernel(frame, request.cost, request.device)
    control = LinearControl(kernel, family) if tuning.is_easy and isinstance(family, MixtureFamily) else None
    return DebiasedDual(kernel, family, request.options, tuning, rng, control)


def _start(request: Request, frame: Frame, closed_form: ClosedForm, rng: np.random.Generator) -> Mixture:
    if isinstance(request.options.start, Barycenter):
        return _given_start(request, request.options.start, frame)
    components = 1 if request.family == "gaussian" else request.components or _DEFAULT_COMPONENTS
    if request.family == "auto":
        components = choose_components(*pool(closed_form.aligned[0], frame.weights), rng)
    if request.options.is_cold:
        return cold_start(frame.dim, components, rng)
    if components == 1:
        white = cold_start(frame.dim, 1, rng)
    else:
        white = starting_mixture(pool(closed_form.aligned[0], frame.weights)[0], components, rng)
    return white.affine(np.linalg.solve(frame.root, closed_form.root), np.zeros(frame.dim))


def _given_start(request: Request, start: Barycenter, frame: Frame) -> Mixture:
    """The start itself, or its mean and covariance if a Gaussian was asked for."""
    if len(start.mean) != len(frame.subspace.origin):
        raise InputError(
            f"start has {len(start.mean)} coordinates and the inputs have {len(frame.subspace.origin)}."
        )
    if request.family == "gaussian":
        mean = frame.inverse @ (start.mean - frame.subspace.origin)
        return Mixture.gaussian(mean, frame.inverse @ start.cov @ frame.inverse.T)
    mixture = start.mixture
    if len(mixture.factors) != len(mixture.weights) or request.components not in (None, len(mixture.weights)):
        raise InputError("To start a mixture, pass a fit by this solver with the same number of components.")
    return mixture.affine(frame.inverse, -frame.inverse @ frame.subspace.origin)
