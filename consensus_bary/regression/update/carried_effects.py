"""The group effects of finished fits, under a later posterior of the global parameters.

Given those parameters, a group's effects depend on its own rows alone. So each draw is standardised by the
group's likelihood (finish/group_likelihood.py) at its own global parameters, and restored at the later ones.
Where that summary is not exact, what it leaves is regressed on the global parameters, which both corrects
the mean and measures the error. A group whose error is too large is not returned.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from consensus_bary.core import listing, warn
from consensus_bary.core.draws import Draws, Effects, Label, Layout
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.finish.mcmc.run import Request
from consensus_bary.finish.posterior import Posterior
from consensus_bary.output.folder.contents import Contents
from consensus_bary.regression.components.groups import GroupTerms
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.prediction.fitted import JointDraws, effect_places
from consensus_bary.regression.update.group_likelihood import Given, GroupLikelihood

_VALUES_AT_ONCE = 1_000_000
_DRAWS_PER_FEATURE = 20  # at the least, for the errors to be known
_NEIGHBOURHOODS = 50  # A later draw is matched within the nearest fiftieth of the earlier ones.
_MOST_NEIGHBOURS = 200
# Root mean square errors: of an effect's mean, in its sds, and of the log of its sd.
_MOST_MEAN_ERROR = 0.07
_MOST_SPREAD_ERROR = 0.07
_FIRST_CHECKED_FORMAT = 6  # Before it, effects were carried without a check.


class Source(NamedTuple):
    """A finished fit, and the later draws of the global parameters, coded as its own were."""

    contents: Contents
    encoding: Encoding
    later: Draws


class _Carried(NamedTuple):
    """Some groups of one factor."""

    levels: Indices  # among all the factor's
    values: np.ndarray  # (draws, groups × terms)
    health: Array  # R-hat and ESS, as (2, groups × terms)


def with_carried_effects(
    posterior: Posterior, sources: Sequence[Source], factors: Sequence[GroupTerms]
) -> Posterior:
    """Return the posterior with the sources' effects too, as far as those can be shown to be right.

    Each factor's levels are those of the sources, in their order, and then the posterior's own.
    """
    own = posterior.effects
    joint = JointDraws(posterior.draws, own)
    every = Layout(tuple(factor.effects for factor in factors))
    draws = posterior.draws.select(n for n in posterior.draws.layout.names if n not in every.names)
    request = Request(len(draws), [], draws.layout, every)
    if not own:
        draws = replace(draws, chain_lengths=request.chain_lengths(len(draws)))
    # Effects that are thinned already can be kept only at some of their own draws.
    available = own.draw_numbers if own and own.thinned else np.arange(draws.chain_lengths[0])
    assert available is not None
    step = math.ceil(request.stride * len(available) / draws.chain_lengths[0] - 0.5) or 1
    numbers = available[::step]
    stride = int(numbers[1]) if len(numbers) > 1 else request.stride
    kept = draws.by_chain(np.arange(len(draws)))[:, numbers].ravel()
    kept_of_own = np.arange(len(joint)).reshape(len(draws.chain_lengths), -1)[:, ::step].ravel()

    returned: list[GroupTerms] = []
    parts: list[_Carried] = []
    missing: dict[str, int] = {}
    for index, factor in enumerate(factors):
        found = list(_of_sources(sources, index, factor, kept))
        if own:
            name = factor.effects.name
            levels = np.arange(len(factor.levels))[-own.layout[name].shape[0] :]
            health = own.summary[2:, own.layout.spans[name]]
            found.append(_Carried(levels, joint.values(name, kept_of_own), health))
        present = np.concatenate([np.zeros(0, np.intp), *(part.levels for part in found)])
        if len(present):
            returned.append(factor.only(present))
            parts += found
        if len(present) < len(factor.levels):
            missing[factor.name] = len(factor.levels) - len(present)
            _note_missing(factor, np.delete(np.arange(len(factor.levels)), present))

    layout = Layout(tuple(factor.effects for factor in returned))
    groups = posterior.evidence.get("groups", {}) | {"factors": {f.name: len(f.levels) for f in factors}}
    groups |= {"level_axes": dict.fromkeys(layout.names, 0), "thinning": stride}
    evidence = posterior.evidence | {"groups": groups | {"without_effects": missing}}
    if not returned:
        return replace(posterior, draws=draws, evidence=evidence)
    if stride > 1:
        warn(
            f"All {layout.size:,} effects are kept at one draw in {stride}, under `effects` in posterior.nc."
        )
    values = np.hstack([part.values for part in parts])
    moments = [values.mean(0, dtype=float), values.std(0, ddof=1, dtype=float)]
    summary = np.vstack([*moments, np.hstack([part.health for part in parts])])
    thinned = Draws(layout, values, (len(numbers),) * len(draws.chain_lengths))
    return replace(
        posterior, draws=draws, effects=Effects(layout, summary, thinned, numbers), evidence=evidence
    )


def _note_missing(factor: GroupTerms, levels: Indices) -> None:
    ids: list[Label] = [factor.levels[level] for level in levels]
    warn(
        f"The result has no effects for {len(ids):,} of the {len(factor.levels):,} groups of {factor.name} "
        f"({listing(ids, 4)}). They stayed at a study's sites, or the earlier draws cannot show what they "
        "would now be. Their rows still count in every other parameter. For their effects, fit all the rows "
        "with `run`."
    )


def _of_sources(
    sources: Sequence[Source], index: int, factor: GroupTerms, kept: Indices
) -> Iterator[_Carried]:
    first = 0
    for contents, encoding, later in sources:
        is_sampled = contents.record["command"] == "run"
        is_checked = is_sampled or contents.metrics["format_version"] >= _FIRST_CHECKED_FORMAT
        joint = JointDraws(contents.posterior, contents.effects)
        places = effect_places(encoding, joint.layout)[index]
        if contents.effects and is_checked and (places >= 0).any():
            move = _Move(joint, later.layout, later.values[kept], encoding, factor)
            yield from move.carry(contents.effects, first + np.flatnonzero(places >= 0))
        first += len(places)


@dataclass(frozen=True, eq=False)
class _Move:
    """One factor's effects, from a fit's draws of the global parameters to later ones."""

    joint: JointDraws
    layout: Layout  # of the global parameters
    later: Array
    encoding: Encoding
    factor: GroupTerms

    def carry(self, effects: Effects, levels: Indices) -> Iterator[_Carried]:
        """Yield the groups that are accurate enough. Their ESS is lowered to account for their errors."""
        name = self.factor.effects.name
        terms = len(self.factor.terms)
        values = self.joint.values(name, slice(None)).reshape(len(self.joint), -1, terms)
        r_hat, ess = effects.summary[2:, effects.layout.spans[name]].reshape(2, -1, terms)
        width = len(self._trend[0]) + terms
        if len(self.joint) < _DRAWS_PER_FEATURE * width:
            return
        size = max(_VALUES_AT_ONCE // (max(len(values), len(self.later)) * terms * width), 1)
        for start in range(0, len(levels), size):
            some = slice(start, start + size)
            with np.errstate(all="ignore"):
                moved, mean_errors, spread_errors = self._moved(values[:, some].transpose(1, 2, 0))
                # The earlier ESS holds the errors of any earlier moves, so those of a series add up.
                mean_errors = np.sqrt(mean_errors**2 + 1 / ess[some])
            is_close = (mean_errors <= _MOST_MEAN_ERROR) & (spread_errors <= _MOST_SPREAD_ERROR)
            is_kept = (is_close & np.isfinite(moved).all(2)).all(1)
            health = np.array([r_hat[some][is_kept].ravel(), mean_errors[is_kept].ravel() ** -2])
            yield _Carried(levels[some][is_kept], moved[is_kept].reshape(-1, len(self.later)).T, health)

    def _moved(self, effects: np.ndarray) -> tuple[Array, Array, Array]:
        """Return the later draws, as (groups, terms, draws), and the errors of their means and log sds."""
        effects = np.ascontiguousarray(effects, float)
        if len(self.encoding.groups) > 1:
            # Each factor's effects depend on the others'. One regression for all keeps their sums right.
            return self._adjusted(effects)
        before, after = self._given
        likelihood = GroupLikelihood.recover(effects, before)
        residuals = likelihood.conditional(before).standardise(effects)
        conditional = likelihood.conditional(after)
        inflation = _inflation(residuals)
        mean_errors = inflation * likelihood.mean_errors(after, conditional)
        spread_errors = inflation * likelihood.spread_errors(after, conditional)
        if self.encoding.family.is_normal:
            moved = conditional.effects(residuals[..., self.joint.spaced(len(self.later))])
        else:
            residuals, mean_misfit, spread_misfit = self._adjusted(residuals)
            moved = conditional.effects(residuals)
            mean_errors = np.maximum(mean_errors, mean_misfit)
            spread_errors = np.maximum(spread_errors, spread_misfit)
        # The errors are in conditional sds, and an effect also varies with the global parameters.
        conditional_share = (moved - conditional.mean).var(2) / moved.var(2)
        return moved, mean_errors * np.sqrt(conditional_share.max(1, keepdims=True)), spread_errors

    def _adjusted(self, values: Array) -> tuple[Array, Array, Array]:
        """Return draws that are moved along their regression on the global parameters, with errors.

        Each later draw takes the residual of an earlier one with much the same sds. What the regression's
        curved terms add is taken for the error of the mean, as the terms that it lacks may add as much. The
        error of the spread is how far those residuals are from a regression of their squares.
        """
        before, after = self._trend
        fitted = values @ self._projection
        residuals = values - fitted @ before
        matched = residuals[..., self._matched]
        moved = fitted @ after + matched - matched.mean(2, keepdims=True)
        squares = residuals**2 / matched.var(2, keepdims=True)
        later_weights = self._projection @ after.mean(1)  # of the earlier draws, in the later mean
        noise = _inflation(residuals) * np.sqrt(squares @ later_weights**2)
        linear = slice(1 + len(self._linear[0]))
        bending_weights = later_weights - np.linalg.pinv(before[linear]) @ after[linear].mean(1)
        bending = values @ bending_weights / matched.std(2)
        bending = np.sqrt((bending**2 - 4 * squares @ bending_weights**2).clip(0))  # beyond its own noise
        mean_errors = np.hypot(noise, bending) * matched.std(2) / moved.std(2)
        shares = np.bincount(self._matched, minlength=len(self.joint)) / len(self.later)
        spread_noise = _inflation(residuals) * np.sqrt((squares - 1) ** 2 @ shares**2)
        return moved, mean_errors, np.hypot(spread_noise, np.log(squares @ later_weights)) / 2

    @cached_property
    def _matched(self) -> Indices:
        """For each later draw, one of the earlier draws that are nearest to it in the groups' sds."""
        from scipy.spatial import KDTree

        sds = self._columns([f"sd_{name}" for name in self.encoding.groups])
        earlier, later = self._apart(self._whitened(sds))
        nearest = KDTree(earlier.T).query(
            later.T, max(min(len(self.joint) // _NEIGHBOURHOODS, _MOST_NEIGHBOURS), 2)
        )[1]
        draws = np.arange(len(nearest))
        return nearest[draws, draws % nearest.shape[1]]

    @cached_property
    def _values(self) -> Array:
        """The earlier draws of the global parameters, and then the later ones."""
        earlier = np.hstack([self.joint.values(name, slice(None)) for name in self.layout.names])
        return np.vstack([earlier, self.later])

    def _columns(self, names: Sequence[str], as_logs: bool = False) -> Array:
        """Return some parameters' draws as (columns, draws). Only positive columns are taken as logs."""
        columns = np.vstack(
            [self._values[:, :0].T, *(self._values[:, self.layout.spans[n]].T for n in names)]
        )
        if as_logs:
            is_positive = (columns > 0).all(1)
            columns[is_positive] = np.log(columns[is_positive])
        return columns

    def _whitened(self, columns: Array) -> Array:
        """Return combinations that are uncorrelated over the earlier draws, without any constant ones."""
        earlier = columns[:, : len(self.joint)]
        is_varying = np.ptp(earlier, axis=1) > 1e-12 * np.abs(earlier).max(1)
        standard = (columns - earlier.mean(1, keepdims=True))[is_varying] / earlier.std(1)[is_varying, None]
        earlier = standard[:, : len(self.joint)]
        sizes, axes = np.linalg.eigh(earlier @ earlier.T / len(self.joint))
        is_spanned = sizes > 1e-12
        return (axes[:, is_spanned] / np.sqrt(sizes[is_spanned])).T @ standard

    def _apart(self, values: Array) -> list[Array]:
        """Return the earlier draws and the later ones, which lie along the last axis."""
        return np.split(values, [len(self.joint)], axis=-1)

    @cached_property
    def _names(self) -> tuple[list[str], list[str], list[str]]:
        """The names of the coefficients, of the family's extras, and of the groups' sds and correlations."""
        extras = [extra.name for extra in self.encoding.family.extras if extra.name in self.layout.names]
        spreads = [f"{kind}_{name}" for name in self.encoding.groups for kind in ("sd", "cor")]
        spreads = [name for name in spreads if name in self.layout.names]
        return [name for name in self.layout.names if name not in extras + spreads], extras, spreads

    @cached_property
    def _given(self) -> list[Given]:
        """At the earlier draws, and at the later ones."""
        coefficients, extras, spreads = self._names
        ones = np.ones(len(self._values))
        if self.encoding.family.is_normal:
            columns = self._columns(coefficients)
            noise = self._columns(extras)[0] ** -2
        else:
            columns = np.vstack([self._columns(coefficients), self._columns(extras, as_logs=True)])
            noise = ones
        sds = self._columns(spreads[:1])
        correlations: np.ndarray = np.eye(len(sds))[None]
        if len(spreads) > 1:
            correlations = self._columns(spreads[1:]).T.reshape(-1, len(sds), len(sds))
        # The ridge serves a correlation that has been rounded to one.
        prior = np.linalg.inv(correlations + 1e-10 * np.eye(len(sds))).T / (sds[:, None] * sds)
        features = np.vstack([ones, self._whitened(columns)])
        return list(map(Given, self._apart(features), self._apart(prior), self._apart(noise)))

    @cached_property
    def _linear(self) -> list[Array]:
        coefficients, extras, spreads = self._names
        columns = [self._columns(coefficients), self._columns(extras, as_logs=True), self._columns(spreads)]
        return self._apart(self._whitened(np.vstack(columns)))

    @cached_property
    def _trend(self) -> list[Array]:
        """The regression's features: one, the linear terms, and then the curved ones.

        Those are the squares and products that the move changes most: of the groups' sds, and of the place
        along the line from the earlier mean to the later one.
        """
        linear = np.hstack(self._linear)
        along = self._whitened(self._linear[1].mean(1, keepdims=True).T @ linear)
        names = [f"sd_{name}" for name in self.encoding.groups]
        sds = [self._whitened(column[None]) for column in self._columns(names)]
        curved = [along**2, *(np.log1p(sd**2) for sd in sds), *(np.tanh(sd) * along for sd in sds)]
        return self._apart(np.vstack([np.ones(linear.shape[1]), linear, *curved]))

    @cached_property
    def _projection(self) -> Array:
        return np.linalg.pinv(self._trend[0])


def _inflation(residuals: Array) -> Array:
    """Return how much the draws' autocorrelation at the first lag widens a standard error."""
    centred = residuals - residuals.mean(2, keepdims=True)
    correlation = (np.vecdot(centred[..., 1:], centred[..., :-1]) / np.vecdot(centred, centred)).clip(0)
    return np.sqrt((1 + correlation) / (1 - correlation))
