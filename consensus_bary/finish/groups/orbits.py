"""One transition of Hamiltonian Monte Carlo that follows the standard normal's orbits exactly.

Only the posterior's departure from that normal is integrated in steps (Shahbaba and others, 2014). So a near
Gaussian takes a few steps in any dimension, where leapfrog needs more the more groups there are. A
quarter turn gives an independent draw, so there is no need to search for the length as NUTS does.
"""

import math

import numpy as np

from consensus_bary.core.limits import MAX_SPLIT_HMC_STEPS
from consensus_bary.core.numerics import Array
from consensus_bary.finish.exact.nuts import Landscape, Site, Stats

_SHORTEST, _LONGEST = 1.2, 2.2  # radians
_DIVERGENCE = 1000.0


def transition(
    landscape: Landscape, start: Site, step: float, rng: np.random.Generator
) -> tuple[Site, Stats]:
    momentum: Array = rng.standard_normal(len(start.position))
    before = float(momentum.dot(momentum)) / 2 - start.height
    length = rng.uniform(_SHORTEST, _LONGEST)
    is_cut_short = length > MAX_SPLIT_HMC_STEPS * step
    steps = MAX_SPLIT_HMC_STEPS if is_cut_short else math.ceil(length / step)
    angle, site = step if is_cut_short else length / steps, start
    cosine, sine = math.cos(angle), math.sin(angle)
    kick: Array = angle / 2 * (site.slope + site.position)
    for taken in range(1, steps + 1):
        momentum += kick
        position, momentum = (
            cosine * site.position + sine * momentum,
            cosine * momentum - sine * site.position,
        )
        site = landscape(position)
        kick = angle / 2 * (site.slope + position)
        momentum += kick
        after = float(momentum.dot(momentum)) / 2 - site.height
        if not after - before < _DIVERGENCE:
            return start, Stats(0.0, angle, taken.bit_length(), taken, True, before, False)
    acceptance = math.exp(min(0.0, before - after))
    site, energy = (site, after) if rng.random() < acceptance else (start, before)
    # There is no tree. The depth is that of one with so many steps.
    return site, Stats(acceptance, angle, steps.bit_length(), steps, False, energy, is_cut_short)
