"""Finish a multilevel model: workers that hold all the rows learn the coordinates, and run the legs."""

from dataclasses import asdict, replace

import numpy as np

from consensus_bary.core import warn
from consensus_bary.core.numerics import Array, Indices, Mixture, covariance, derive_seed, stream
from consensus_bary.diagnostics.chains import judge_chains, judge_search, note_modes
from consensus_bary.diagnostics.evidence import FarTail, SeveralModes
from consensus_bary.execution.pool import Pool, Resident
from consensus_bary.finish.groups.atlas import GroupAtlas
from consensus_bary.finish.groups.chains import GroupChains
from consensus_bary.finish.groups.effect_modes import EffectPeak, effect_peaks
from consensus_bary.finish.groups.learning import GroupMode, Learner
from consensus_bary.finish.groups.masses import compare_masses, weigh_mode
from consensus_bary.finish.groups.mixture import ModeMixture
from consensus_bary.finish.groups.sampler import WantedDraws, sample_groups
from consensus_bary.finish.groups.search import FoundModes, Searcher, Start, search_modes
from consensus_bary.finish.posterior import Posterior
from consensus_bary.models.model import GroupedModel
from consensus_bary.models.sharded import Grouped, ShardedModel
from consensus_bary.pipeline.draw import derived_that_fit
from consensus_bary.pipeline.exact import LegRunner


def finish_grouped(guess: Mixture, grouped: Grouped, legs: LegRunner, count: int, seed: int) -> Posterior:
    model, pool, whole = legs.model, legs.pool, replace(legs.model.resident(None), is_small=True)
    found = search_modes(guess, _searcher(model, whole, pool, seed), stream(seed, "far starts"))
    names, labels = (
        [*model.layout.names, *grouped.effects.names],
        [*model.layout.labels, *grouped.effects.labels],
    )

    def check_modes(mixture: ModeMixture, visited: Indices) -> tuple[SeveralModes, FarTail]:
        tasks = [
            pool.submit(whole, weigh_mode, mixture, mode, names, derive_seed(seed, "weigh", mode), long=True)
            for mode in range(len(mixture))
        ]
        return compare_masses(visited, [task.result() for task in tasks], labels, not found.kept_finding_more)

    def teach(atlas: GroupAtlas, thetas: Array) -> GroupAtlas:
        return pool.submit(whole, _teach, atlas, thetas, seed).result()

    derived = derived_that_fit(grouped.derived, count)
    request = WantedDraws(count, model.labels, model.layout, grouped.effects, derived)
    chains = GroupChains(found.mixture, legs, teach, derive_seed(seed, "legs"))
    sample = sample_groups(chains, request, check_modes)
    if sample.evidence.modes:
        note_modes(sample.evidence.modes)
    if sample.effects.thinned:
        warn(
            f"The {grouped.effects.size:,} group effects are kept at one draw in {request.stride}, under "
            "`effects` in posterior.nc. `effects_summary` has their means and sds over all the draws."
        )
    moved = (
        pool.submit(whole, _columns_moved, found, grouped.effects.names).result() if found.unweighed else []
    )
    unweighed = [labels[model.layout.size + column] for column in moved]
    findings = judge_chains(sample.evidence) + judge_search(
        unweighed, [model.labels[k] for k in found.stalled]
    )
    groups = {"factors": grouped.levels, "level_axes": grouped.axes, "thinning": request.stride}
    fit = Mixture.gaussian(
        sample.thetas.mean(0), covariance(sample.thetas) + 1e-12 * np.diag(np.diag(guess.cov))
    )
    effort = {"attempts": sample.attempts, "gradients": chains.gradients}
    evidence = {"finish": "exact", "chains": asdict(sample.evidence) | effort, "groups": groups}
    return Posterior(sample.draws, findings, evidence, fit, sample.effects)


def _searcher(model: ShardedModel, whole: Resident, pool: Pool, seed: int) -> Searcher:
    def climb(starts: list[Start]) -> list[GroupMode | None]:
        return [
            task.result() for task in [pool.submit(whole, _climb, one, seed, long=True) for one in starts]
        ]

    def scan(atlas: GroupAtlas) -> list[EffectPeak]:
        return pool.submit(whole, _scan, atlas).result()

    return Searcher(climb, None if model.is_log_concave else scan, model.scales, not model.is_regression)


def _climb(model: GroupedModel, start: Start, seed: int) -> GroupMode | None:
    return Learner(model.density, model.groups, seed).start(*start)


def _scan(model: GroupedModel, atlas: GroupAtlas) -> list[EffectPeak]:
    return effect_peaks(model.density, atlas)


def _columns_moved(model: GroupedModel, found: FoundModes, names: list[str]) -> list[int]:
    """For each unweighed peak, the first of the result's effects that it changes."""
    atlas = found.modes[0].atlas
    centre = atlas.place(np.zeros(atlas.dim))[0]
    before, columns = model.constrain(centre[None], names)[0], []
    for peak in found.unweighed:
        moved = centre.copy()
        moved[atlas.conditional.tiers.effects[peak.effect]] += 1
        columns.append(int(np.argmax(np.abs(model.constrain(moved[None], names)[0] - before) > 0)))
    return list(dict.fromkeys(columns))


def _teach(model: GroupedModel, atlas: GroupAtlas, thetas: Array, seed: int) -> GroupAtlas:
    return Learner(model.density, model.groups, seed).taught(atlas, thetas)
