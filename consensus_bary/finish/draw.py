"""Draws on the user's scale, with whatever the model derives from them."""

import itertools
import math
from functools import partial

import numpy as np

from consensus_bary.core import listing, warn
from consensus_bary.core.draws import Draws, Layout
from consensus_bary.core.numerics import Array, Indices, Mixture, derive_seed, stream
from consensus_bary.diagnostics.quantities import Quantities
from consensus_bary.execution.pool import Pool, Resident
from consensus_bary.finish.posterior import Target
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import ShardedModel, ask

MAX_DERIVED_VALUES = 25_000_000  # 200 MB
_PIECES = 8  # fixed, so that random generated quantities do not depend on the number of workers


def draw_from(
    fit: Mixture, count: int, seed: int, model: ShardedModel, pool: Pool, derived: bool = False
) -> Draws:
    quantities = quantities_of(model, pool, count, seed) if derived else Quantities()
    return draws_at(result_points(fit, count, seed), quantities, model, pool)


def draws_at(points: Array, quantities: Quantities, model: ShardedModel, pool: Pool) -> Draws:
    """Return the parameters at these points, and then the quantities."""
    values = parameters_at(points, model, pool)
    if quantities.values:
        values = np.hstack([values, quantities.values(points, np.arange(quantities.layout.size))])
    return Draws(Layout((*model.layout, *quantities.layout)), values, (len(points),))


def result_points(fit: Mixture, count: int, seed: int) -> Array:
    return fit.matched_sample(count, stream(seed, "result"))


def target_of(density: FullDensity) -> Target:
    model = density.model
    pool = density.pool
    rough, log = (
        (density.rough, partial(density, method="log_density")) if density.is_batched else (None, None)
    )
    return Target(
        density,
        model.labels,
        model.layout,
        partial(parameters_at, model=model, pool=pool),
        rough,
        log,
        model.properties.is_unimodal,
    )


def parameters_at(points: Array, model: ShardedModel, pool: Pool) -> Array:
    if model.columns:
        return model.columns(points)
    if model.integrated:
        return model.integrated.constrain(points)
    return _values_at(model.layout, model.resident(0), pool, 0, points, np.arange(model.layout.size))


def quantities_of(model: ShardedModel, pool: Pool, count: int, seed: int) -> Quantities:
    """Return what the model derives, as far as a result of so many draws can keep it. Warn of the rest."""
    if model.grouped:
        derived = model.grouped.derived
    else:
        derived = derived_layout(model.resident(None), model.name, pool) if _may_derive(model) else Layout()
    kept = _that_fit(derived, count)
    if too_large := [f"`{name}`" for name in derived.names if name not in kept.names]:
        warn(
            f"Left out {listing(too_large)}: too large to keep for {count:,} draws. Up to "
            f"{MAX_DERIVED_VALUES // derived.size:,} --out-draws would keep them all."
        )
    if not kept.size:
        return Quantities(kept)
    # Even a scalar may be a sum over rows, so anything derived needs all the data.
    whole = model.resident(None)
    random = pool.submit(whole, _random_variables, kept).result()
    values = None if model.grouped else partial(_values_at, kept, whole, pool, seed)
    return Quantities(kept, model.rows, random, values)


def reported_by(model: ShardedModel, pool: Pool, count: int) -> Quantities:
    """Return a flat model's parameters and derived quantities together, for the checks on a fit."""
    whole = model.resident(None)
    derived = pool.submit(whole, ask, "derived_layout").result() if _may_derive(model) else None
    kept = _that_fit(derived or Layout(), count)
    seeds = itertools.count()

    def values(points: Array, columns: Indices) -> Array:
        # Each sample has its own random numbers, so that the second is independent of the first.
        seed = derive_seed(next(seeds), "check")
        are_derived = columns >= model.layout.size
        found = np.empty((len(points), len(columns)))
        found[:, ~are_derived] = parameters_at(points, model, pool)[:, columns[~are_derived]]
        if are_derived.any():
            own = columns[are_derived] - model.layout.size
            found[:, are_derived] = _values_at(kept, whole, pool, seed, points, own)
        return found

    return Quantities(Layout((*model.layout, *kept)), model.rows, values=values)


def _may_derive(model: ShardedModel) -> bool:
    if model.columns or model.integrated:
        return False
    return not model.stan or model.stan.whole.derives_quantities


def _values_at(
    layout: Layout, resident: Resident, pool: Pool, seed: int, points: Array, columns: Indices
) -> Array:
    pieces = _PIECES * math.ceil(len(points) * layout.size / MAX_DERIVED_VALUES)
    tasks = [
        pool.submit(
            resident, _columns_at, some, layout.names, derive_seed(seed, "generate", k), columns, long=True
        )
        for k, some in enumerate(np.array_split(points, max(pieces, _PIECES)))
    ]
    return np.vstack([task.result() for task in tasks])


def _columns_at(model: Model, points: Array, names: list[str], seed: int, columns: Indices) -> Array:
    return model.constrain(points, names, seed)[:, columns]


def _random_variables(model: Model, layout: Layout) -> tuple[str, ...]:
    """Return the names of the variables that change with the seed."""
    points = stream(0).uniform(-0.1, 0.1, (2, model.dim))
    first, second = (model.constrain(points, layout.names, seed) for seed in (1, 2))
    differs = ~np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
    return tuple(name for name, span in layout.spans.items() if differs[:, span].any())


def warn_of_undefined(draws: Draws) -> None:
    undefined = np.isnan(draws.values)
    counts = {name: undefined[:, span].any(1).sum() for name, span in draws.layout.spans.items()}
    if found := [f"`{name}` at {count:,}" for name, count in counts.items() if count]:
        warn(
            f"The program fails to compute {listing(found)} of the {len(draws):,} draws, as when a value "
            "overflows or is out of a function's range. The result has NaN there."
        )


def derived_layout(whole: Resident, program: str, pool: Pool) -> Layout:
    derived = pool.submit(whole, ask, "derived_layout").result()
    if derived is None:
        warn(f"stanli could compute no transformed parameter or generated quantity of {program}.")
    return derived or Layout()


def _that_fit(derived: Layout, count: int) -> Layout:
    """Return the variables that so many draws have room for. The largest are the first to go."""
    room = MAX_DERIVED_VALUES
    too_large = []
    for variable in sorted(derived, key=lambda variable: variable.size):
        room -= variable.size * count
        too_large += [variable] if room < 0 else []
    return Layout(tuple(variable for variable in derived if variable not in too_large))
