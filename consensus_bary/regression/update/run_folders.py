"""Regressions' run folders as shards. Each one's prior is divided out, and the pooled prior counts once."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np

from consensus_bary.core import InputError, counted, listing, warn
from consensus_bary.core.draws import Draws
from consensus_bary.core.numerics import Array, stream
from consensus_bary.core.settings import CombineSettings, FormulaSettings
from consensus_bary.diagnostics.evidence import Finding
from consensus_bary.diagnostics.health import measure_health
from consensus_bary.finish.posterior import Posterior
from consensus_bary.readers.tables.labels import meaning
from consensus_bary.regression.design.encoding import Encoding
from consensus_bary.regression.design.training import Training
from consensus_bary.regression.specification import Specification
from consensus_bary.regression.update.as_shards import PartFit, as_shards
from consensus_bary.regression.update.carried_effects import Source, with_carried_effects
from consensus_bary.regression.update.common_coding import (
    check_event_codes,
    check_same_model,
    coding_difference,
    common_coding,
)
from consensus_bary.regression.update.conversion import Conversion
from consensus_bary.regression.update.finished import FinishedFit
from consensus_bary.regression.update.inherited import Inherited, judged_on
from consensus_bary.regression.update.stand_in import StandIn
from consensus_bary.regression.update.surrogate import DividedByPrior
from consensus_bary.sampling.sampled import Shards

_SHARD_DRAWS = 2_000
_DRAWS_PER_DIMENSION = 20
_UNVERIFIED = (
    "The runs were merged from their posteriors alone, with the prior counted once. Without their rows the "
    "result cannot be checked. A study would check it."
)


def check_combinable(fits: Sequence[FinishedFit], can_convert: bool) -> None:
    for other in fits[1:]:
        check_same_model(fits[0], other)
        if not can_convert and (difference := coding_difference(fits[0], other)):
            raise InputError(
                f"{difference}, so their parameters mean different things. Only this release's run folders "
                "can be converted, and without --model or --vars."
            )
    check_event_codes(fits)
    for one, other in combinations(fits, 2):
        if shared := one.record.shared(other.record):
            raise InputError(
                f"{one.path} and {other.path} hold {shared}, which would count twice. Give each part of the "
                "rows once."
            )
        for name in one.encoding.groups:
            if known := sorted(_ids(one.encoding, name) & _ids(other.encoding, name)):
                raise InputError(
                    f"{one.path} and {other.path} have {counted(len(known), 'level')} of {name} in common "
                    f"({listing(known, 5)}), and each run gave such a group an effect of its own. Fit their "
                    "rows together with `run`, or rename the groups if they are different ones."
                )


def _ids(encoding: Encoding, name: str) -> set[str]:
    return {":".join(map(meaning, key)) for key in zip(*encoding.groups[name], strict=True)}


@dataclass(frozen=True, eq=False)
class CombinedRuns:
    shards: Shards
    fits: Sequence[FinishedFit]
    stand_ins: Sequence[StandIn]
    parts: Sequence[PartFit]
    encoding: Encoding

    def completed(self, posterior: Posterior) -> Posterior:
        regression = self.parts[0].conversion.whole
        points = regression.unconstrain(posterior.draws.values)
        sources = list[Source]()
        posterior = self._judged(posterior, points)
        for fit, part in zip(self.fits, self.parts, strict=True):
            own = part.conversion.part
            converted = part.conversion(points)
            layout = own.global_layout
            later = Draws(layout, own.constrain(converted, layout.names), (len(points),))
            sources.append(Source(fit.contents, fit.encoding, later))
        factors = zip(regression.factors, self.encoding.group_labels, strict=True)
        varying = [replace(factor, levels=ids) for factor, ids in factors]
        return with_carried_effects(posterior, sources, varying) if varying else posterior

    def _judged(self, posterior: Posterior, points: Array) -> Posterior:
        centre = np.nanmedian(points, axis=0)
        earlier = []
        for stand_in, part in zip(self.stand_ins, self.parts, strict=True):
            # Only the scales of varying slopes are converted by more than this affine map.
            (converted,) = part.conversion(centre[None])
            matrix = part.conversion.pull_back(np.tile(centre, (len(converted), 1)), np.eye(len(converted)))
            earlier.append(Inherited(stand_in, matrix, converted - matrix @ centre))
        posterior = judged_on(posterior, points, earlier, self.parts[0].conversion.whole.global_labels)
        findings = [finding for fit in self.fits for finding in fit.findings]
        return replace(
            posterior, findings=[*posterior.findings, *findings, Finding("unverified", _UNVERIFIED)]
        )


def load_runs(fits: Sequence[FinishedFit], settings: CombineSettings) -> CombinedRuns:
    """Each must have its specification."""
    owns = [fit.specification for fit in fits if fit.specification]
    rng = stream(settings.seed, "runs")
    for fit, own in zip(fits, owns, strict=True):
        fit.check_usable()
        if odd := [name for name, value in own.options.items() if value != owns[0].options[name]]:
            raise InputError(
                f"{fits[0].path} and {fit.path} were fitted with different --{odd[0].replace('_', '-')}, so "
                "there is no one prior to count. Fit them with the same."
            )
    names = ("prior_draws", "positive", "bounds", "weights", *["tempering"] * (settings.tempering != "none"))
    if given := [f"--{name.replace('_', '-')}" for name in names if getattr(settings, name)]:
        warn(f"Run folders state their own priors, supports and sizes, so {listing(given)} is not used.")
    encoding, structure, recodings = common_coding(fits)
    structure = replace(structure, varying=owns[0].structure.varying)  # which has no ids
    summaries = [
        own.summary.recoded(r.matrix, r.is_indicator) if r else own.summary
        for own, r in zip(owns, recodings, strict=True)
    ]
    pooled = Specification.of(structure, reduce(operator.add, summaries), FormulaSettings(**owns[0].options))
    if any(own.factor_scales is None for own in owns):
        pooled = pooled.with_independent_priors()
    stand_ins = []
    parts = []
    for fit, own, recoding in zip(fits, owns, recodings, strict=True):
        stand_ins.append(stand_in := StandIn.of(fit, own.regression, rng))
        count = max(_SHARD_DRAWS, _DRAWS_PER_DIMENSION * own.regression.global_dim)
        points = stand_in.points[:: max(len(stand_in.points) // count, 1)]
        layout = own.regression.global_layout
        health = measure_health(Draws(layout, own.regression.constrain(points, layout.names), (len(points),)))
        likelihood = DividedByPrior(stand_in.density, own.regression, stand_in.points)
        conversion = Conversion(pooled.regression, own.regression, recoding.matrix if recoding else None)
        parts.append(PartFit(own.summary.rows, conversion, likelihood, points, health))
    training = Training(
        encoding, reduce(operator.add, (fit.record for fit in fits)), specification=pooled.to_json()
    )
    return CombinedRuns(as_shards(parts, training, rng), fits, stand_ins, parts, encoding)
