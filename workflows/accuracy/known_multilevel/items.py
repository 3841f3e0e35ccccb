"""Each person answers each item: y = loading × ability + noise. Changing every sign gives a mirror mode.

With the abilities integrated out, a person's answers are N(0, aa' + σ²I) for loadings a. The answers are made
to have equal sums of squares in all directions but one. The density then depends on a only through its
component along that direction, and the length of the rest, whose own direction is uniform.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import softmax

from workflows.accuracy.known_answers.laws import Array
from workflows.accuracy.known_multilevel.grid import Answer, Axis, log_axis, on_axes, scale_axis
from workflows.accuracy.known_multilevel.marginal import Marginal
from workflows.accuracy.known_multilevel.regression import stan_program


@dataclass(frozen=True)
class Items:
    """The model, and its own oracle. The axes are that component's size, that length, and two scales."""

    answers: Array  # people by items
    direction: Array  # of unit length
    lean: float  # the loadings' prior mean along it, which favours one mode

    @classmethod
    def simulate(
        cls, rng: np.random.Generator, people: int, items: int, noise: float, log_odds: float
    ) -> "Items":
        """The odds of the two modes are only roughly those asked for."""
        loadings = np.sort(rng.uniform(0.5, 1.5, items))[::-1]
        raw = np.outer(rng.normal(size=people), loadings) + rng.normal(0, noise, (people, items))
        left, sizes, right = np.linalg.svd(raw, full_matrices=False)
        sizes[1:] = np.sqrt(np.mean(sizes[1:] ** 2))
        lean = log_odds * sizes[0] / np.sqrt(people) / (2 * items)
        return cls(left * sizes @ right, right[0] * np.sign(right[0, 0]), lean)

    @property
    def effects(self) -> int:
        return sum(self.answers.shape)

    @property
    def data(self) -> dict[str, Any]:
        person, item = np.indices(self.answers.shape).reshape(2, -1) + 1
        sizes = {"N": self.answers.size, "J": len(self.answers), "K": len(self.direction)}
        rows = {"person": person, "item": item, "y": self.answers.ravel()}
        return sizes | rows | {"expected": self.lean * self.direction}

    def program(self, centred: bool) -> str:
        data = ["int N", "int J", "int K", "array[N] int person", "array[N] int item", "vector[N] y"]
        sampled, law = ("loading", "normal(expected, sd_loading)") if centred else ("z", "std_normal()")
        parameters = ["real<lower=0> sd_loading", "real<lower=0> sigma", "vector[J] ability"]
        priors = ["sd_loading ~ normal(0, 2)", "sigma ~ exponential(1)", "ability ~ std_normal()"]
        return stan_program(
            [*data, "vector[K] expected"],
            [*parameters, f"vector[K] {sampled}"],
            [] if centred else ["vector[K] loading = expected + sd_loading * z"],
            [*priors, f"{sampled} ~ {law}", "y ~ normal(loading[item] .* ability[person], sigma)"],
        )

    @property
    def axes(self) -> list[Axis]:
        return [scale_axis(1, 30, 16), log_axis(1e-3, 10, 16), log_axis(0.05, 20, 16), log_axis(0.05, 5, 16)]

    def on_grid(self, nodes: Sequence[Array], fineness: float) -> tuple[Array, Callable[[Array], Answer]]:
        (size, rest, sd, sigma), (people, items) = nodes, self.answers.shape
        component, scores = np.stack([size, -size]), self.answers @ self.direction
        others = (self.answers**2).sum(1) - scores**2
        spread = rest**2 / (items - 1)  # of the loadings, in each other direction
        total = sigma**2 + size**2 + rest**2
        explained = (size**2 * (scores @ scores) + spread * others.sum()) / total
        log_density = (explained - np.sum(self.answers**2)) / (2 * sigma**2) - sigma
        log_density -= people * (np.log(total) / 2 + (items - 1) * np.log(sigma))
        log_density = log_density - ((component - self.lean) ** 2 + rest**2) / (2 * sd**2)
        log_density += (items - 2) * np.log(rest) - items * np.log(sd) + stats.norm.logpdf(sd, 0, 2)

        def answer(masses: Array) -> Answer:
            """Given a node, the effects are not quite Gaussian, but these are their exact moments."""
            found = on_axes(masses.sum((0, 1)), ["sd_loading", "sigma"], [sd, sigma])
            masses = (masses * softmax(log_density, axis=0)).sum(3, keepdims=True)
            for k in (0, 1, items - 1):
                weight = self.direction[k]
                variance = spread * (1 - weight**2)
                found[f"loading[{k}]"] = Marginal.of(masses, component * weight, np.sqrt(variance))
                variance = sigma**2 / total + spread * others[k] / total**2
                found[f"ability[{k}]"] = Marginal.of(masses, component * scores[k] / total, np.sqrt(variance))
            return found

        return np.logaddexp(*log_density), answer
