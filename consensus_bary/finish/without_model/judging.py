"""What the shards' draws say against any merge of them that has no model to ask."""

import numpy as np

from consensus_bary.core import listing
from consensus_bary.core.draws import Draws
from consensus_bary.core.numerics import Array, Mixture, covariance
from consensus_bary.core.numerics.directions import non_gaussian_directions
from consensus_bary.core.numerics.mixture_fit import fit_components
from consensus_bary.core.search.screening import has_valley
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.sampling.sampled import Sampled, Shards

# How many times the scatter of random shards of a well-specified model counts as more than chance.
_EXCESS_SCATTER = 4.0
_SEARCHED_DRAWS = 1_000
_MOST_SEARCHED_DIMENSIONS = 200
_LEAST_MODE = 0.02  # of a shard's draws


def judge_scatter(tempered: Shards, fit: Mixture, labels: list[str]) -> list[Finding]:
    from scipy.special import chdtri

    weights = tempered.weights
    offsets = np.array([shard.mean(0) for shard in tempered.points]) - fit.mean
    distances = np.sum(fit.standardised(fit.mean + offsets) ** 2, axis=1)
    farthest = int(np.argmax(weights * distances))
    degrees = fit.dim * (len(weights) - 1)
    name = labels[int(np.argmax(np.abs(offsets[farthest]) / np.sqrt(np.diag(fit.cov))))]
    if (scatter := weights @ distances) > _EXCESS_SCATTER * (degrees + 3):
        reason = (
            f"The shards lie {np.sqrt(scatter / degrees):.1f} times further apart than chance explains, "
            f"most of all shard {farthest + 1} in `{name}`, so the merged mean may be many standard "
            "deviations off. Check --tempering and that the shards are random, and give the model."
        )
        return [Finding("warning", reason)]
    if scatter < min(degrees / _EXCESS_SCATTER, chdtri(degrees, 1 - 1e-3)):
        reason = (
            "The shards agree more closely than separate data would. If they are chains of one data set, "
            "pool them instead; otherwise check --tempering, or the result's width may be wrong."
        )
        return [Finding("unverified", reason)]
    return []


def judge_modes(shards: list[Sampled], labels: list[str], rng: np.random.Generator) -> list[Finding]:
    """The result has one mode, so it is wrong if the posterior keeps two of a shard's."""
    for number, shard in enumerate(shards if len(labels) <= _MOST_SEARCHED_DIMENSIONS else [], 1):
        if (
            gap := _between_modes(shard.points[:: -(-len(shard.points) // _SEARCHED_DRAWS)], rng)
        ) is not None:
            reason = (
                f"Shard {number} has several modes, which differ most in `{labels[np.abs(gap).argmax()]}`. "
                "The result has one, and may lie between them or miss the right one. Give the model, or "
                "identify it with a constraint."
            )
            return [Finding("warning", reason)]
    return []


def _between_modes(points: Array, rng: np.random.Generator) -> Array | None:
    """In each parameter's standard deviations, if a mixture along some direction has a valley."""
    try:
        about = Mixture.gaussian(points.mean(0), covariance(points))
    except np.linalg.LinAlgError:  # Draws so few or so stuck are reported as that.
        return None
    white = about.standardised(points)
    axes = about.factor / np.linalg.norm(about.factor, axis=1, keepdims=True)
    found = non_gaussian_directions(white).T
    # Two equal modes are only a little flat, which is clearest along a parameter's own axis.
    flattest = axes[np.mean((white @ axes.T) ** 4, axis=0).argmin()]
    for direction in (*found[:2], flattest) if len(found) else ():
        along = white @ direction[:, None]
        mixture = fit_components(along, np.ones(len(along)), 3, rng)
        means = mixture.means[mixture.weights > _LEAST_MODE]
        if has_valley(mixture.log_prob(np.linspace(means.min(0), means.max(0), 30))[None])[0]:
            return axes @ direction
    return None


def judge_signs(shards: list[Draws], result: Draws) -> list[Finding]:
    lowest = np.min([shard.values.min(0) for shard in shards], axis=0)
    highest = np.max([shard.values.max(0) for shard in shards], axis=0)
    crossed = ((lowest >= 0) & (result.values.min(0) < 0)) | ((highest <= 0) & (result.values.max(0) > 0))
    # Columns that are zero but for rounding have no sign to keep.
    crossed &= highest - lowest > 0
    if not crossed.any():
        return []
    names = listing(f"`{label}`" for label in np.array(result.layout.labels)[crossed])
    reason = (
        f"Merged draws of {names} cross zero, though every shard draw has one sign. If that is a "
        "constraint, give --positive or --bounds."
    )
    return [Finding("warning", reason)]
