"""Whether shards from elsewhere estimate the same things, which joining their rows takes for granted.

The finish is right for the joined rows whatever the shards say. But if group 1 is another group in each
shard, those rows are not the user's data.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from consensus_bary.core import InputError, listing, warn
from consensus_bary.core.draws import Draws
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.core.settings import CombineSettings
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.execution.pool import Pool
from consensus_bary.merge.heterogeneity import chance_ratio, distance_outside, scatter_ratios
from consensus_bary.models.model import Model
from consensus_bary.models.sharded import ShardedModel, ask
from consensus_bary.models.stan.split_data import RENUMBER
from consensus_bary.sampling.sampled import Shards

_OUTSIDE = 3.0  # standard deviations
_RANDOM_PARTS = 32
_RESULT_DRAWS = 200

Doubts = Callable[[Draws, Shards], list[Finding]]  # about the shards, once the result is known


class Rows(NamedTuple):
    """What the judgement needs of the joined rows."""

    cut: Callable[
        [Indices], Callable[[int], Callable[[], Model]]
    ]  # from each row's part to the parts' builder
    indices_of: Callable[[str], set[str]]  # the integer arrays that pick a parameter's entries


def judge_agreement(
    result: Draws, shards: Shards, rows: Rows, settings: CombineSettings, pool: Pool
) -> list[Finding]:
    model = cast(ShardedModel, shards.model)
    points = [shard.points for shard in shards.sampled]
    widths = shards.weights**-0.5 if settings.tempering == "likelihood" else np.ones(len(points))
    owners = np.array([label.partition("[")[0] for label in model.labels])
    effective = min(np.nan_to_num(health.ess_bulk) for health in shards.healths)
    ratios = scatter_ratios(points, widths, owners, effective)

    def beyond_chance(ratios: dict[str, float]) -> dict[str, float]:
        limits = {name: chance_ratio(len(points), int(np.sum(owners == name))) for name in ratios}
        return {name: ratio for name, ratio in ratios.items() if ratio > limits[name]}

    if not beyond_chance(ratios):
        return []
    some = result.select(model.layout.names).values[:: max(1, len(result) // _RESULT_DRAWS)]
    draws = pool.submit(model.resident(0), ask, "unconstrain_saved", some).result()
    draws = draws[np.isfinite(draws).all(1)]
    dispersion = _overdispersion(rows, model, draws, pool)
    apart = beyond_chance({name: ratio / dispersion[owners == name].mean() for name, ratio in ratios.items()})
    if not apart:
        return []
    outside = distance_outside(points, widths, draws.mean(0)) / np.sqrt(dispersion)
    contrast = ""
    if outside.max() > _OUTSIDE:
        contrast = _contrast(model.labels[outside.argmax()], result, shards)
    return _findings(apart, contrast, rows)


def _overdispersion(rows: Rows, model: ShardedModel, draws: Array, pool: Pool) -> Array:
    """For each coordinate, how many times more random parts of the rows vary than the model expects.

    That is the variance of the score over the curvature, as in White's (1982) information matrix test.
    Overdispersed counts put random shards tens of standard deviations apart, and no harm comes of it.
    """
    point = draws[0]
    steps = 1e-3 * draws.std(0)
    count = min(_RANDOM_PARTS, model.rows // 2)
    builder = rows.cut(stream(0, "parts").permutation(model.rows) % count)
    try:
        tasks = [pool.submit(None, _score, builder(part), point) for part in range(count)]
        scores = [task.result() for task in tasks]
    except InputError:  # the program does not run on so few rows, so nothing is excused
        return np.ones(len(point))
    moved = np.vstack([point, point + np.diag(steps)])
    gradients = pool.submit(model.resident(None), ask, "density", moved).result()[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        curvature = (gradients[0] - np.diag(gradients[1:])) / steps
        # Each part's likelihood is tempered to stand for all the rows.
        ratios = np.var(scores, axis=0, ddof=1) / count / curvature
    return np.where(np.isfinite(ratios) & (ratios > 1), ratios, 1.0)


def _score(build: Callable[[], Model], point: Array) -> Array:
    return build().density(point[None])[1][0]


def _contrast(label: str, result: Draws, shards: Shards) -> str:
    def mean(draws: Draws) -> float:
        return draws.values[:, draws.layout.labels.index(label)].mean()

    means = list(map(mean, shards.draws))
    span = f"{min(means):.3g} to {max(means):.3g}"
    return f" `{label}` is {mean(result):.3g} in the result, and {span} in the shards."


def _findings(apart: dict[str, float], contrast: str, rows: Rows) -> list[Finding]:
    indices = {name: found for name in apart if (found := rows.indices_of(name))}
    names = list(indices or apart)
    disagree = (
        f"The shards disagree about {listing(f'`{name}`' for name in names)}: they lie up to "
        f"{np.sqrt(max(apart[name] for name in names)):.1f} times further apart than random parts of the "
        f"rows would.{contrast}"
    )
    if indices:
        asked = listing(f"`{index}`" for index in sorted(set().union(*indices.values())))
        reason = (
            f"{disagree} Are the numbers in {asked} shared, or local to each shard? They were joined as they "
            f"are, so group 1 is one group in all. If they are local, {RENUMBER} If they are shared, the "
            "groups' effects vary between the shards, and the model needs a term for that."
        )
        return [Finding("warning", reason)]
    reason = (
        f"{disagree} The result takes their rows for one data set. Check --tempering, and that all the "
        "shards use the same units and codes. If they do, the model may need a term for the shard."
    )
    if contrast:
        return [Finding("warning", reason)]
    warn(reason)  # a result that lies among the shards is the compromise that the model asks for
    return []
