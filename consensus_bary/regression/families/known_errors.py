"""A Gaussian or Student outcome whose standard error is known for each row, as in a meta-analysis."""

from collections.abc import Iterator, Sequence

import numpy as np

from consensus_bary.core.numerics import Array
from consensus_bary.regression.families.family import Family, Variant
from consensus_bary.regression.families.observed import Observed


class KnownErrors(Variant):
    """The errors take the place of sigma. If sigma is kept, its square adds to theirs, as in brms."""

    def __init__(self, base: Family, keeps_sigma: bool) -> None:
        super().__init__(base)
        self._keeps_sigma = keeps_sigma
        self.extras = base.extras if keeps_sigma else base.extras[1:]
        self.is_unimodal = base.is_log_concave and not self.extras
        self.is_normal = False
        self.stan = None
        self.tails = None

    @property
    def has_closed_form(self) -> bool:
        return self.base.is_normal and not self._keeps_sigma

    def kernel(self, seen: Observed, eta: Array, *extras: Array) -> Iterator[Array]:
        noise, *others = self._for_base(seen, extras)
        parts = self.base.kernel(seen, eta, noise, *others)
        yield next(parts)
        yield next(parts)
        if self.extras:
            grad_noise = next(parts)
            if self._keeps_sigma:
                yield grad_noise * (extras[0] / noise)
            yield from parts

    def mean(self, seen: Observed, eta: Array, *extras: Array) -> Array:
        return self.base.mean(seen, eta, *self._for_base(seen, extras))

    def random(self, rng: np.random.Generator, seen: Observed, eta: Array, *extras: Array) -> np.ndarray:
        return self.base.random(rng, seen, eta, *self._for_base(seen, extras))

    def _for_base(self, seen: Observed, extras: Sequence[Array]) -> list[Array]:
        assert seen.se is not None
        if self._keeps_sigma:
            return [np.sqrt(extras[0] ** 2 + seen.se**2), *extras[1:]]
        return [seen.se, *extras]
