"""A count sketch of hashes (Charikar, Chen and Farach-Colton, 2002): sums that show what two sets share.

It lists no member. Someone who guesses one can test the guess against it, though with many false matches.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus_bary.core.numerics.arrays import Array

_STANDARD_ERRORS = 5.0


@dataclass(frozen=True, eq=False)
class Sketch:
    count: int
    sums: Array  # of ±1, over the members in each bucket

    @classmethod
    def of(cls, hashes: np.ndarray, buckets: int) -> "Sketch":
        signed = np.bincount((hashes % np.uint64(2 * buckets)).astype(np.intp), minlength=2 * buckets)
        return cls(len(hashes), (signed[:buckets] - signed[buckets:]).astype(float))

    @classmethod
    def from_json(cls, saved: dict[str, Any], buckets: int) -> "Sketch":
        return cls(int(saved["count"]), np.array(saved["sums"], np.int64).reshape(buckets).astype(float))

    def to_json(self) -> dict[str, Any]:
        return {"count": self.count, "sums": self.sums.astype(np.int64).tolist()}

    def __add__(self, other: "Sketch") -> "Sketch":
        return Sketch(self.count + other.count, self.sums + other.sums)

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
        return max(float(self.sums @ self.sums) - self.count, 0.0) / max(self.count * (self.count - 1), 1)
