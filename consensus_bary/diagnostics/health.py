"""Whether one MCMC run can be trusted, by the usual diagnostics."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from consensus_bary.core.draws import Draws
from consensus_bary.core.limits import MAX_TREE_DEPTH
from consensus_bary.diagnostics import mixing
from consensus_bary.diagnostics.evidence import Health
from consensus_bary.diagnostics.retries import Remedy

# Looser than the usual 1.01 and 400: each shard is a short run, and the barycenter pools them.
MAX_RHAT = 1.05
STUCK_RHAT = 1.3
MIN_BULK_ESS = 100
MIN_TAIL_ESS = 50
MAX_DIVERGENT_SHARE = 0.005
MAX_DEPTH_SHARE = 0.05
MIN_EBFMI = 0.3


@dataclass(frozen=True)
class Symptom:
    kind: str
    text: str
    needs_retuning: bool  # as opposed to more draws


def measure_health(draws: Draws) -> Health:
    varying = np.flatnonzero(np.ptp(draws.values, axis=0) > 1e-12 * np.abs(draws.values).max(0))
    every_label = draws.layout.labels
    labels = [every_label[column] for column in varying] or every_label[:1]
    chains = draws.by_chain(draws.values[:, varying])
    if len(chains) == 1:
        half = len(draws) // 2
        chains = chains[0, : 2 * half].reshape(2, half, -1)
    if len(varying) and chains.shape[1] >= 4:
        rhat = np.nan_to_num(mixing.rhat(chains), nan=np.inf, posinf=np.inf)
        bulk, tail = np.nan_to_num([mixing.bulk_ess(chains), mixing.tail_ess(chains)])
    else:
        rhat = np.full(1, np.inf)
        bulk = np.zeros(1)
        tail = np.zeros(1)
    stats = draws.stats
    energy = draws.by_chain(stats["energy"]) if "energy" in stats else np.zeros(1)
    return Health(
        draws=len(draws),
        rhat=float(rhat.max()),
        rhat_parameter=labels[int(rhat.argmax())],
        ess_bulk=float(bulk.min()),
        ess_tail=float(tail.min()),
        ess_parameter=labels[int(np.minimum(bulk / MIN_BULK_ESS, tail / MIN_TAIL_ESS).argmin())],
        divergences=int(np.sum(stats["diverging"])) if "diverging" in stats else None,
        max_tree_depth_hits=_transitions_cut_short(stats),
        ebfmi=float(np.nan_to_num(mixing.ebfmi(energy)).min()) if np.ptp(energy) > 0 else None,
    )


def _transitions_cut_short(stats: Mapping[str, np.ndarray]) -> int | None:
    """Stan reports only the depth. The package's own kernels say when they met their limit."""
    if "reached_max_treedepth" in stats:
        return int(np.sum(stats["reached_max_treedepth"]))
    return int(np.sum(stats["tree_depth"] >= MAX_TREE_DEPTH)) if "tree_depth" in stats else None


def remedies_for(health: Health) -> set[Remedy]:
    return {"coordinates" if symptom.needs_retuning else "length" for symptom in symptoms(health)}


def symptoms(health: Health) -> list[Symptom]:
    """What is wrong with a run, the gravest first. A healthy run has none."""
    found = []
    if health.rhat > MAX_RHAT:
        kind = "stuck" if health.rhat > STUCK_RHAT else "mixing"
        found.append(
            Symptom(kind, f"R-hat is {health.rhat:.2f} for `{health.rhat_parameter}`", health.rhat > 1.15)
        )
    if (health.divergences or 0) > MAX_DIVERGENT_SHARE * health.draws:
        found.append(
            Symptom("geometry", f"{health.divergences:,} of {health.draws:,} transitions diverged", True)
        )
    if health.ebfmi is not None and health.ebfmi < MIN_EBFMI:
        found.append(Symptom("geometry", f"E-BFMI is {health.ebfmi:.2f}", True))
    if (health.max_tree_depth_hits or 0) > MAX_DEPTH_SHARE * health.draws:
        found.append(
            Symptom(
                "geometry", f"{health.max_tree_depth_hits:,} transitions hit the maximum tree depth", True
            )
        )
    if health.ess_bulk < MIN_BULK_ESS or health.ess_tail < MIN_TAIL_ESS:
        sizes = f"{health.ess_bulk:.0f} in the bulk and {health.ess_tail:.0f} in the tails"
        found.append(
            Symptom("mixing", f"the effective sample size of `{health.ess_parameter}` is {sizes}", False)
        )
    return found
