"""What the peaks that a search found say against a fit."""

import numpy as np

from consensus_bary.core.numerics import Mixture
from consensus_bary.core.search.modes import Peak, is_negligible
from consensus_bary.diagnostics.evidence import OtherMode


def highest_other_mode(peaks: list[Peak], fit: Mixture, labels: list[str]) -> OtherMode | None:
    """The first peak is the fit's own. One that matters comes before any that does not."""
    home = peaks[0].mode
    found = []
    for mode, start in ((peak.mode, peak.start) for peak in peaks[1:]):
        parameter = labels[int(np.argmax(np.abs(mode.point - home.point) / np.sqrt(np.diag(fit.cov))))]
        gap = mode.gap_below(home)
        found.append(OtherMode(start.shard, parameter, gap, start.is_visited, is_negligible(mode, home)))
    return min(found, key=lambda mode: (mode.is_negligible, mode.log_density_gap), default=None)
