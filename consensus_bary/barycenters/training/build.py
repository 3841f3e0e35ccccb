"""Builds the solver's parts for one problem: coordinates, family, objective and batches."""

from dataclasses import replace

import numpy as np

from consensus_bary.barycenters.geometry.frame import GaussianBarycenter, SolverFrame, centred
from consensus_bary.barycenters.geometry.subspace import Subspace
from consensus_bary.barycenters.objectives.debiased_dual import DebiasedDual, DualObjective
from consensus_bary.barycenters.objectives.learnt_alignment import LearntAlignment
from consensus_bary.barycenters.objectives.paper_dual import PaperDual
from consensus_bary.barycenters.options import SolverOptions
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.barycenters.training.trainer import InputBatches, Trainer
from consensus_bary.barycenters.tuning import tune
from consensus_bary.barycenters.variational.families import MixtureFamily, VariationalFamily
from consensus_bary.barycenters.variational.starts import choose_components, cold_start, starting_mixture
from consensus_bary.barycenters.variational.torch_family import TorchFamily
from consensus_bary.barycenters.weighted_inputs import WeightedInputs
from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array, Mixture, stream

_DEFAULT_COMPONENTS = 16


def build_trainer(
    options: SolverOptions, inputs: WeightedInputs, subspace: Subspace, reduced: list[Array]
) -> tuple[SolverFrame, Trainer]:
    """`reduced` holds the inputs' draws in the subspace. Inputs of no weight are left out."""
    device = options.device
    rng = stream(options.seed, "vwb-cmr")
    kept = np.flatnonzero(inputs.weights)
    gaussian = GaussianBarycenter([reduced[index] for index in kept], inputs.weights[kept])
    means = np.array([x[0] + (x - x[0]).mean(axis=0) for x in inputs.draws])[kept]
    frame = _frame(options, subspace, gaussian, means)
    family: VariationalFamily
    if options.has_own_family:
        tuning = tune(options, frame, components=1)
        family = TorchFamily(options.family, frame, tuning.batch_size, device)
    else:
        start = _start(options, frame, gaussian, rng)
        tuning = tune(options, frame, len(start.weights))
        is_centred = options.is_quadratic and not options.is_paper
        family = MixtureFamily(start, tuning.batch_size, is_centred, rng, device)
    dual: DualObjective
    if options.is_paper:
        dual = PaperDual(frame, options, tuning, rng)
    else:
        debiased = DebiasedDual(frame, family, options, tuning, rng)
        dual = LearntAlignment(debiased, frame.weights, device) if options.learns_alignment else debiased
    batches = InputBatches(frame.draws, tuning.batch_size, rng, device)
    return frame, Trainer(dual, family, batches, options, tuning)


def _frame(
    options: SolverOptions, subspace: Subspace, gaussian: GaussianBarycenter, means: Array
) -> SolverFrame:
    if options.is_aligned:
        white, couplings = gaussian.aligned
        return SolverFrame(subspace, gaussian.root, white, gaussian.weights, means, couplings)
    if options.is_quadratic or options.is_cold:
        root: Array = gaussian.pooled_scale * np.eye(subspace.rank)
    else:
        root = gaussian.root
    if not options.cost.is_quadratic:
        spread = float(np.linalg.norm(subspace.basis @ root))
        origin = options.cost.centre(means, gaussian.weights, spread, options.device)
        subspace = replace(subspace, origin=origin)
    inverse = np.linalg.inv(root)
    draws = [centred(points) @ inverse.T for points in gaussian.draws]
    unlearnt = np.tile(root.T @ root, (len(draws), 1, 1)) if options.learns_alignment else None
    return SolverFrame(subspace, root, draws, gaussian.weights, means, unlearnt)


def _start(
    options: SolverOptions, frame: SolverFrame, gaussian: GaussianBarycenter, rng: np.random.Generator
) -> Mixture:
    if isinstance(options.start, Barycenter):
        return _given_start(options, options.start, frame)
    components = 1 if options.family == "gaussian" else options.components or _DEFAULT_COMPONENTS
    if options.family == "auto":
        components = choose_components(gaussian.aligned[0], frame.weights, rng)
    if options.is_cold:
        return cold_start(frame.dim, components, rng)
    if components == 1:
        white = cold_start(frame.dim, 1, rng)
    else:
        white = starting_mixture(gaussian.aligned[0], frame.weights, components, rng)
    return white.affine(np.linalg.solve(frame.root, gaussian.root), np.zeros(frame.dim))


def _given_start(options: SolverOptions, start: Barycenter, frame: SolverFrame) -> Mixture:
    """The start itself, or its mean and covariance if a Gaussian was asked for."""
    if len(start.mean) != len(frame.subspace.origin):
        raise InputError(
            f"start has {len(start.mean)} coordinates and the inputs have {len(frame.subspace.origin)}."
        )
    if options.family == "gaussian":
        mean = frame.inverse @ (start.mean - frame.subspace.origin)
        return Mixture.gaussian(mean, frame.inverse @ start.cov @ frame.inverse.T)
    mixture = start.mixture
    if len(mixture.factors) != len(mixture.weights) or options.components not in (None, len(mixture.weights)):
        raise InputError("To start a mixture, pass a fit by this solver with the same number of components.")
    return mixture.affine(frame.inverse, -frame.inverse @ frame.subspace.origin)
