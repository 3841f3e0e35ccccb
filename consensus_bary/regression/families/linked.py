"""Another family, under a link that is not its own."""

from collections.abc import Iterator

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.family import Family, Variant
from consensus_bary.regression.families.observed import Observed
from consensus_bary.regression.links import Link

_INSIDE = 1e-12  # how far within a bound a prediction is kept


class Linked(Variant):
    """The likelihood is undefined wherever a row's mean is out of range, so the posterior ends there.

    A new row may lie beyond the fitted ones. Its mean is then held at the end of the range.
    """

    def __init__(self, base: Family, link: Link) -> None:
        super().__init__(base)
        self.link = link
        self.title = f"{base.name}({link.name})"
        self.stan = None
        self.tails = None
        self.cost = base.cost + 2
        self.is_log_concave = link in base.concave_links
        self.is_unimodal = base.is_unimodal and self.is_log_concave
        self.standardises = False
        self.is_normal = False
        self.pools_rows = False
        lowest = max(base.link.means[0], link.means[0])
        highest = min(base.link.means[1], link.means[1])
        with np.errstate(divide="ignore"):
            self.bounds = (float(link(np.float64(lowest))), float(link(np.float64(highest))))

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        converted = self.base.link.converted(self.link, eta)
        parts = self.base.kernel(seen, next(converted), *extras)
        yield next(parts)
        yield next(parts) * next(converted)
        yield from parts

    def log_likelihood(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return self.base.log_likelihood(seen, self._for_base(eta), *extras)

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return self.base.mean(seen, self._for_base(eta), *extras)

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return self.base.random(rng, seen, self._for_base(eta), *extras)

    def _for_base(self, eta: Array) -> Array:
        lower, upper = self.bounds
        return next(self.base.link.converted(self.link, np.clip(eta, lower + _INSIDE, upper - _INSIDE)))
