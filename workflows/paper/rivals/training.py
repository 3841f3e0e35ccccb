"""Train a rival against the clock, with the aids that VWB-CMR has and that are not part of its method."""

import time
from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch

from workflows.paper.rivals.crwb import CRWB
from workflows.paper.rivals.cwb import CWB
from workflows.paper.rivals.scwb import SCWB
from workflows.solver_problems import Array

RIVALS = {"CRWB": CRWB, "CWB": CWB, "SCWB": SCWB}
_PATIENCE = 100  # steps, over which the rate starts to fall
_RECENCY = 4  # The average of the iterates covers about the last quarter of the steps.
_BLOCK = 5_000


def train(
    name: str, draws: Sequence[Array], times: Sequence[float], seed: int, **settings: Any
) -> Iterator[tuple[float, Array]]:
    """Processor seconds of training, and draws of the barycenter, at each of these times.

    The inputs are centred and share one scale, the rate falls as 1/√step, and the iterates are averaged.
    """
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    means = np.mean(draws, axis=1, keepdims=True)
    scale = np.std(draws - means)
    inputs = torch.tensor((draws - means) / scale, dtype=torch.float32)
    rival = RIVALS[name](inputs, **settings)
    average, steps, spent = deepcopy(rival), 0, 0.0
    pairs = [(a.detach(), b.detach()) for a, b in zip(average.parameters(), rival.parameters(), strict=True)]
    for limit in times:
        start = time.process_time() - spent
        while (spent := time.process_time() - start) < limit:
            steps += 1
            for optimiser in rival.optimisers:
                optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] / (1 + steps / _PATIENCE) ** 0.5
            rival.step(inputs)
            for mean, latest in pairs:
                mean.lerp_(latest, min(1, _RECENCY / steps))
        points = torch.cat([average.sample(part).detach().flatten(0, 1) for part in inputs.split(_BLOCK, 1)])
        points = points.double().numpy()
        yield spent, (points - points.mean(0)) * scale + means.mean(0)
