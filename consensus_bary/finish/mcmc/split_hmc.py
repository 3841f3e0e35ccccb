"""Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, 2014), around the standard normal.

The normal's dynamics are a rotation, which is exact. Only the posterior's departure from that normal is
integrated in steps. So a near Gaussian takes a few steps in any dimension, where leapfrog needs more the more
groups there are. A quarter turn gives an independent draw, so there is no search for the length as in NUTS.
It is slow unless a transform has made the posterior close to standard normal.
"""

import math
from functools import partial

import numpy as np

from consensus_bary.core.limits import MAX_SPLIT_HMC_STEPS
from consensus_bary.core.numerics import Array
from consensus_bary.finish.mcmc.kernel import DIVERGENCE, Kernel, LogDensityFunction, State, Stats

# In radians. The shorter turn often takes one step, for a third as many effective draws.
_TURN, _SHORT_TURN = (1.2, 2.2), (1.0, 1.33)


def transition(
    state_at: LogDensityFunction,
    start: State,
    step: float,
    rng: np.random.Generator,
    turn: tuple[float, float] = _TURN,
) -> tuple[State, Stats]:
    momentum: Array = rng.standard_normal(len(start.position))
    before = float(momentum.dot(momentum)) / 2 - start.log_density
    length = rng.uniform(*turn)
    is_cut_short = length > MAX_SPLIT_HMC_STEPS * step
    steps = MAX_SPLIT_HMC_STEPS if is_cut_short else math.ceil(length / step)
    angle, state = step if is_cut_short else length / steps, start
    cosine, sine = math.cos(angle), math.sin(angle)
    kick: Array = angle / 2 * (state.gradient + state.position)
    for taken in range(1, steps + 1):
        momentum += kick
        position, momentum = (
            cosine * state.position + sine * momentum,
            cosine * momentum - sine * state.position,
        )
        state = state_at(position)
        kick = angle / 2 * (state.gradient + position)
        momentum += kick
        after = float(momentum.dot(momentum)) / 2 - state.log_density
        if not after - before < DIVERGENCE:
            return start, Stats(0.0, angle, taken.bit_length(), taken, True, before, False)
    acceptance = math.exp(min(0.0, before - after))
    state, energy = (state, after) if rng.random() < acceptance else (start, before)
    # There is no tree. The depth is that of one with so many steps.
    return state, Stats(acceptance, angle, steps.bit_length(), steps, False, energy, is_cut_short)


SPLIT_HMC = Kernel(transition, learning_rate=1.5, largest_step=math.pi / 2)
SHORT_SPLIT_HMC = SPLIT_HMC._replace(transition=partial(transition, turn=_SHORT_TURN))
