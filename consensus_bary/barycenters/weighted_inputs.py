"""From what the caller passed to checked arrays of draws and weights that sum to one."""

import inspect
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.limits import MAX_PARAMETERS, MAX_SHARDS, check_limit
from consensus_bary.core.numerics import Array, derive_seed, stream
from consensus_bary.core.options import check_count

_DRAWS_PER_SAMPLER = 100_000
_DRAWS_FROM_ALL_SAMPLERS = 1_000_000
_FEWEST_DRAWS_PER_SAMPLER = 10_000
# Past this, a variance is no longer a finite double.
_LARGEST_VALUE = 1e150


@dataclass(frozen=True, eq=False)
class WeightedInputs:
    draws: list[Array]  # each (draws, D)
    weights: Array  # (inputs,), zeros allowed


def read_inputs(inputs: Iterable[Any], weights: Any, seed: int) -> WeightedInputs:
    check_count("seed", seed)
    if isinstance(inputs, str | bytes | Mapping) or not isinstance(inputs, Iterable):
        raise InputError(f"inputs must be a list of arrays or samplers, not {type(inputs).__name__}.")
    if getattr(inputs, "ndim", 3) != 3:
        raise InputError("inputs is a single array. Pass a list with one (draws, D) array per input.")
    sources = list(inputs)
    if not sources:
        raise InputError("inputs is empty. Pass a list with one (draws, D) array per input.")
    check_limit(len(sources), MAX_SHARDS, "Inputs", "Merge them in groups.")
    normalised = _read_weights(weights, len(sources))
    count = min(max(_DRAWS_FROM_ALL_SAMPLERS // len(sources), _FEWEST_DRAWS_PER_SAMPLER), _DRAWS_PER_SAMPLER)
    draws = [_read_draws(_draw(source, count, seed, i), f"inputs[{i}]") for i, source in enumerate(sources)]
    _check_shapes(draws)
    return WeightedInputs(draws, normalised)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def real_array(values: Any, name: str) -> Array:
    """Finite doubles, from an array, a nested list, a data frame or a tensor."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from error
    if not np.isfinite(array).all():
        place = [int(index) for index in np.argwhere(~np.isfinite(array))[0]]
        raise InputError(f"{name} holds a NaN or an infinity, first at {place}. Remove or repair it.")
    return array


def _read_weights(weights: Any, count: int) -> Array:
    values = np.ones(count) if weights is None else real_array(weights, "weights")
    if values.shape != (count,):
        raise InputError(f"weights has shape {values.shape}. Give one weight to each of the {count} inputs.")
    if values.min() < 0 or values.max() == 0:
        raise InputError("weights must not be negative, and at least one must be positive.")
    values = values / values.max()
    return values / values.sum()


def _draw(source: Any, count: int, seed: int, index: int) -> Any:
    """A sampler's draws. Anything else passes through."""
    torch = sys.modules.get("torch")  # Whoever holds a torch distribution has imported torch.
    if torch and isinstance(source, torch.distributions.Distribution):
        with torch.random.fork_rng():
            torch.manual_seed(derive_seed(seed, "input", index))
            return source.sample((count,))
    if callable(source):
        return source(count, stream(seed, "input", index)) if _takes_generator(source) else source(count)
    return source


def _takes_generator(sampler: Any) -> bool:
    try:
        _, second, *_ = inspect.signature(sampler).parameters.values()
    except ValueError:  # It has no signature, or fewer than two parameters.
        return False
    is_required = second.default is second.empty and second.kind <= second.POSITIONAL_OR_KEYWORD
    return second.name == "rng" or is_required


def _read_draws(values: Any, name: str) -> Array:
    draws = real_array(values, name)
    if draws.ndim not in (1, 2) or draws.size == 0:
        raise InputError(f"{name} has shape {draws.shape}. Each input must be a (draws, D) array.")
    if max(draws.max(), -draws.min()) > _LARGEST_VALUE:
        raise InputError(
            f"{name} holds values beyond {_LARGEST_VALUE:g}, whose squares overflow. Rescale it."
        )
    return np.ascontiguousarray(draws.reshape(len(draws), -1))


def _check_shapes(draws: list[Array]) -> None:
    dim = draws[0].shape[1]
    check_limit(dim, MAX_PARAMETERS, "Columns of inputs[0]", "Each row must be one draw.")
    for index, points in enumerate(draws):
        if points.shape[1] != dim:
            raise InputError(
                f"inputs[{index}] has {points.shape[1]} columns and inputs[0] has {dim}. "
                "All inputs must have the same dimension."
            )
    needed = max(2, 1 + int(np.any([np.ptp(points, axis=0) > 0 for points in draws], axis=0).sum()))
    for index, points in enumerate(draws):
        if len(points) < needed:
            raise InputError(
                f"inputs[{index}] has too few draws: {len(points)}, where a covariance in {dim} dimensions "
                f"needs at least {needed}. Each row must be one draw."
            )
