"""Chains cut down to the size of the result. Which draws are kept never depends on their values."""

import math

import numpy as np

from consensus_bary.core.draws import Draws
from consensus_bary.core.numerics import Array, Indices
from consensus_bary.finish.exact.chains import CHAINS

FEWEST_DRAWS = 1_000  # of a chain, however few the result has


def evenly_spaced(length: int, count: int) -> Indices:
    return np.arange(count) * length // count


def thinned(run: Draws, rows: Indices) -> Draws:
    """A draw counts as divergent if any that it stands for was. Chains that cannot be equal are joined."""
    stats = {name: column[rows] for name, column in run.stats.items()}
    stats["diverging"] = np.logical_or.reduceat(run.stats["diverging"], rows)
    chains = math.gcd(len(rows), CHAINS)
    return Draws(run.layout, run.values[rows], (len(rows) // chains,) * chains, stats)


def judged_draws(chains: Array, count: int) -> Array:
    """Those of (chain, draw, ...) that a result of so many keeps, or more if that is a small one."""
    length = chains.shape[1]
    return chains[:, evenly_spaced(length, min(length, max(math.ceil(count / CHAINS), FEWEST_DRAWS)))]
