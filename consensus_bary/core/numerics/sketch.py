"""A count sketch of hashes (Charikar, Chen and Farach-Colton, 2002): sums that show what two sets share.

It lists no member. Someone who guesses one can test the guess against it, unless it is `blurred`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_bary.core.hashing import digest
from consensus_bary.core.numerics.arrays import Array

_STANDARD_ERRORS = 5.0
_EPSILON = 0.25  # one member changes the chance of any blurred sketch by a factor of exp(ε) at most


@dataclass(frozen=True, eq=False)
class Sketch:
    count: int
    sums: Array  # of ±1, over the members in each bucket
    stated_rate: float | None = None  # of repeats, once noise hides that from the sums

    @classmethod
    def of(cls, hashes: np.ndarray, buckets: int) -> "Sketch":
        signed = np.bincount((hashes % np.uint64(2 * buckets)).astype(np.intp), minlength=2 * buckets)
        return cls(len(hashes), (signed[:buckets] - signed[buckets:]).astype(float))

    @classmethod
    def from_json(cls, saved: dict[str, Any], buckets: int) -> "Sketch":
        sums = np.array(saved["sums"], np.int64).reshape(buckets).astype(float)
        return cls(int(saved["count"]), sums, float(saved["rate"]) if "rate" in saved else None)

    def to_json(self) -> dict[str, Any]:
        rate = {} if self.stated_rate is None else {"rate": self.stated_rate}
        return {"count": self.count, "sums": self.sums.astype(np.int64).tolist()} | rate

    def blurred(self) -> "Sketch":
        """Return it with two-sided geometric noise in each sum, unless it has that already.

        The exact sums seed the noise. So it cannot be repeated without them, nor averaged away by more runs.
        """
        if self.stated_rate is not None:
            return self
        rng = np.random.default_rng(int(digest(self.sums), 16))
        up, down = rng.geometric(-np.expm1(-_EPSILON), (2, len(self.sums)))
        return Sketch(self.count, self.sums + up - down, float(f"{self._repeat_rate:.2g}"))

    def __add__(self, other: "Sketch") -> "Sketch":
        count = self.count + other.count
        if self.stated_rate is None:
            return Sketch(count, self.sums + other.sums)
        # The rate is highest if both repeat the same members.
        root = sum(one.count * np.sqrt(one._repeat_rate) for one in (self, other)) / count
        return Sketch(count, self.sums + other.sums, float(root**2))

    def shared(self, other: "Sketch", has_repeats: bool) -> int:
        """About how many members the two have in common, or 0 if chance may explain their likeness.

        If a set `has_repeats`, as a table of few distinct values does, two may match at the same rate.
        """
        smaller, larger = sorted((self, other), key=lambda sketch: sketch.count)
        rate = max(larger._repeat_rate, np.sqrt(larger._repeat_rate * smaller._repeat_rate)) * has_repeats
        chance = rate * self.count * other.count
        noise = (self.sums @ self.sums) * (other.sums @ other.sums) / len(self.sums) + chance
        excess = float(self.sums @ other.sums - chance)
        return min(round(excess), smaller.count) if excess > 1 + _STANDARD_ERRORS * np.sqrt(noise) else 0

    @property
    def _repeat_rate(self) -> float:
        """The chance that two members are equal."""
        if self.stated_rate is not None:
            return self.stated_rate
        return max(float(self.sums @ self.sums) - self.count, 0.0) / max(self.count * (self.count - 1), 1)
