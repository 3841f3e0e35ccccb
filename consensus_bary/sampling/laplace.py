"""A wide regression's shard, by its Laplace approximation. Chains would cost more than the answer does."""

import time

from consensus_bary.core.draws import Draws, Layout
from consensus_bary.core.numerics import stream
from consensus_bary.core.numerics.peaks import laplace_approximation
from consensus_bary.diagnostics.evidence import Health
from consensus_bary.models.model import Model
from consensus_bary.sampling.chains import CHAINS
from consensus_bary.sampling.sampled import Sampled


def draw_from_laplace(model: Model, layout: Layout, draws: int, seed: int) -> Sampled:
    started = time.perf_counter()
    length = -(-draws // CHAINS)
    fit = laplace_approximation(model.density, model.start, model.curvature)
    points = fit.sample(CHAINS * length, stream(seed))
    first = layout.labels[0]
    count = len(points)
    health = Health(count, 1.0, first, count, count, first)  # of draws that are independent
    found = Draws(layout, model.constrain(points), (length,) * CHAINS)
    return Sampled(found, points, health, fit.means, time.perf_counter() - started)
