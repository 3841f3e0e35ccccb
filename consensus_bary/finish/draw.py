"""Draws on the user's scale, with whatever the model derives from them."""

from functools import partial

import numpy as np

from consensus_bary.core import listing, warn
from consensus_bary.core.draws import Draws, Layout
from consensus_bary.core.numerics import Array, Mixture, derive_seed, stream
from consensus_bary.execution.pool import Pool, Resident
from consensus_bary.finish.posterior import Target
from consensus_bary.models.full_density import FullDensity
from consensus_bary.models.sharded import ShardedModel, ask

MAX_DERIVED_VALUES = 25_000_000  # 200 MB
_PIECES = 8  # fixed, so that random generated quantities do not depend on the number of workers


def draw_from(
    fit: Mixture, count: int, seed: int, model: ShardedModel, pool: Pool, derived: bool = False
) -> Draws:
    return Draws(*values_at(result_points(fit, count, seed), seed, model, pool, derived), (count,))


def result_points(fit: Mixture, count: int, seed: int) -> Array:
    return fit.matched_sample(count, stream(seed, "result"))


def target_of(density: FullDensity) -> Target:
    model, pool = density.model, density.pool
    rough, log = (
        (density.rough, partial(density, method="log_density")) if density.is_batched else (None, None)
    )
    return Target(
        density,
        model.labels,
        model.layout,
        lambda x: values_at(x, 0, model, pool)[1],
        rough,
        log,
        model.properties.is_unimodal,
    )


def values_at(
    points: Array, seed: int, model: ShardedModel, pool: Pool, derived: bool = False
) -> tuple[Layout, Array]:
    layout, count = model.layout, len(points)
    if model.columns:
        return layout, model.columns(points)
    if model.integrated:
        return layout, model.integrated.constrain(points)
    if derived and (not model.stan or model.stan.whole.derives_quantities):
        found = derived_layout(model.resident(None), model.name, pool)
        layout = Layout((*layout, *derived_that_fit(found, count)))
    # Even a scalar may be a sum over rows, so anything derived needs all the data.
    resident = model.resident(0 if layout == model.layout else None)
    seeds = [derive_seed(seed, "generate", index) for index in range(_PIECES)]
    submit = partial(pool.submit, resident, ask, "constrain", long=True)
    pieces = map(submit, np.array_split(points, _PIECES), [layout.names] * _PIECES, seeds)
    return layout, np.vstack([piece.result() for piece in list(pieces)])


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


def derived_that_fit(derived: Layout, count: int) -> Layout:
    room, too_large = MAX_DERIVED_VALUES, []
    for variable in sorted(derived, key=lambda variable: variable.size):
        room -= variable.size * count
        too_large += [variable] if room < 0 else []
    if too_large:
        warn(
            f"Left out {listing(f'`{variable.name}`' for variable in too_large)}: too large to keep for "
            f"{count:,} draws. Up to {MAX_DERIVED_VALUES // derived.size:,} --out-draws would keep them all."
        )
    return Layout(tuple(variable for variable in derived if variable not in too_large))
