"""What chains that fall short do next, whichever sampler runs them: tune again, run longer, or stop."""

from dataclasses import dataclass
from typing import Literal

# Longer chains, better coordinates, or nothing that a sampler can do.
Remedy = Literal["length", "coordinates", "none"]


@dataclass
class Retries:
    most_retunings: int
    most_doublings: int  # after each tuning
    retunings: int = 0
    doublings: int = 0

    def choose(self, wanted: set[Remedy]) -> Remedy:
        """Return the remedy to try, and count it. Chains that need other coordinates are not made longer."""
        if "coordinates" in wanted and self.retunings < self.most_retunings:
            self.retunings += 1
            self.doublings = 0
            return "coordinates"
        if wanted == {"length"} and self.doublings < self.most_doublings:
            self.doublings += 1
            return "length"
        return "none"
