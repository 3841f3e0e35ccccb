"""Barycenters and distances of plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from consensus_bary.api.signatures import check_keywords, public
from consensus_bary.barycenters.result import Barycenter
from consensus_bary.core import InputError
from consensus_bary.core.numerics import Array
from consensus_bary.diagnostics.distances import Moments, uvp
from consensus_bary.merge.methods import CLOSED_FORMS, fit_method


@public
def barycenter(
    inputs: Sequence[Any],
    weights: Any = None,
    method: str = "vwb-cmr",
    family: Any = "gaussian",
    seed: int = 0,
    **options: Any,
) -> Barycenter:
    """The Wasserstein barycenter: the ν that minimises Σ weightₙ·OT(inputₙ, ν).

    Args:
        inputs: N distributions in D dimensions. Each is a (draws, D) array (a vector if D = 1) with more
            draws than dimensions, a torch distribution, or a function `f(count)` or `f(count, rng)` that
            returns (count, D) draws. Lengths may differ.
        weights: (N,) non-negative numbers, which are normalised. Equal by default.
        method: "vwb-cmr", the solver, or a closed form: "gaussian" or "location-scatter". "swiss" and
            "consensus" are not barycenters: they read the inputs as likelihood-tempered shards, and
            estimate the full posterior.
        family: "gaussian", "mixture", "auto" (a mixture only if held-out draws call for one), or a torch
            distribution with draws of shape (D,), which is also the start. Only "vwb-cmr" reads it.
        seed: The same seed gives the same fit on one machine's CPU.
        **options: For "vwb-cmr" only: `components`, `cost`, `norm`, `regularizer`, `epsilon`, `cyclical`,
            `gradient`, `start`, `align`, `preset`, `hidden`, `learning_rate`, `batch_size`, `tolerance`,
            `max_steps`, `steps`, `monitor`, `progress` and `device`. docs/method.md explains each.
    """
    if options.keys() - {"device"}:
        from consensus_bary.barycenters.options import OPTION_NAMES  # It imports torch.

        check_keywords("barycenter", options, ["inputs", "weights", "method", "family", *OPTION_NAMES])
    if method in CLOSED_FORMS:
        unread = sorted(options.keys() - {"device"}) + ([] if family in ("gaussian", "auto") else ["family"])
        if unread:
            raise InputError(f'The method {method!r} has no option {unread[0]!r}. Use method="vwb-cmr".')
    return fit_method(method, inputs, weights, family=family, seed=seed, **options)


@public
def bw_uvp(draws: Any, reference: Any, centered: bool = False, *, whitened: bool = False) -> float:
    """The squared Bures-Wasserstein distance from the reference, in percent of its variance.

    That is 100·(‖m − m₀‖² + Bures²(Σ, Σ₀)) / tr Σ₀, so it sees only means and covariances. For labelled
    draws, use `compare`, which matches parameters by name.

    Args:
        draws: A (draws, D) or (chains, draws, D) array, a vector if D = 1, a `Barycenter`, or a
            `(mean, cov)` tuple with shapes (D,) and (D, D).
        reference: The same kinds, with the same D columns in the same order.
        centered: Leave out the distance between the means.
        whitened: First map both sides so that the reference has unit covariance. Narrow directions then
            count as much as wide ones.
    """
    fit = _moments(draws, "draws")
    truth = _moments(reference, "reference")
    if len(fit.mean) != len(truth.mean):
        raise InputError(
            f"draws has {len(fit.mean)} dimensions and reference has {len(truth.mean)}. "
            "Give both as (draws, D) arrays with the same columns."
        )
    return uvp(fit, truth, centered, whitened)


def _moments(source: Any, role: str) -> Moments:
    if isinstance(source, Barycenter):
        return Moments(source.mean, source.cov)
    if isinstance(source, tuple) and len(source) == 2:
        mean = np.atleast_1d(_finite(source[0], role))
        cov = np.atleast_2d(_finite(source[1], role))
        if mean.ndim != 1 or cov.shape != mean.shape * 2:
            raise InputError(f"{role}: a mean of shape {mean.shape} cannot have a covariance of {cov.shape}.")
        return Moments(mean, cov)
    values = _finite(source, role)
    if values.ndim == 3:
        values = values.reshape(-1, values.shape[-1])
    if values.ndim not in (1, 2) or len(values) < 2:
        raise InputError(f"{role} has shape {values.shape}. Give a (draws, D) array with at least 2 draws.")
    return Moments.of(values.reshape(len(values), -1))


def _finite(source: Any, role: str) -> Array:
    try:
        values = np.asarray(source, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{role} is not an array of numbers. For files and ArviZ objects, use `compare`."
        ) from None
    if not np.isfinite(values).all():
        raise InputError(f"{role} holds NaN or infinite values. Remove those draws.")
    return values
