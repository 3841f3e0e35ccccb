"""The effects given θ, as a function of standard normals ξ.

Each block is drawn given the earlier ones, with the later ones integrated out. The prior follows θ exactly.
The data's linear term moves linearly with θ and the earlier b, and the log of their weight linearly with θ.
A name `in_x` is the gradient of the log density, with the log Jacobian, in x.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.groups import Terms
from consensus_bary.core.numerics import Array
from consensus_bary.finish.mcmc.multilevel.blocks import Block, Product
from consensus_bary.finish.mcmc.multilevel.crossed import Deflation
from consensus_bary.finish.mcmc.multilevel.elimination import eliminate
from consensus_bary.finish.mcmc.multilevel.prior import Prior


@dataclass(frozen=True, eq=False)
class Conditional:
    terms: Terms
    prior: Prior
    blocks: tuple[Block, ...]
    deflation: Deflation | None  # of ξ, before the blocks take it
    linear_term: Array
    sensitivities: Array  # (globals, 2 × effects): of the linear term and of the log weight, side by side

    @classmethod
    def around(cls, terms: Terms, prior: Prior, curvature: sparse.csr_array, centre: Array) -> "Conditional":
        """From the curvature in z at θ₀ and the mean of z there, with no sensitivities yet."""
        blocks, deflation = eliminate(terms, curvature, [row.any() for row in prior.powers])
        linear = [
            (one.prior + one.data) * one.into_basis(centre[one.span])
            + one.coupling @ centre[: one.span.start]
            for one in blocks
        ]
        return cls(
            terms,
            prior,
            blocks,
            deflation,
            np.concatenate(linear),
            np.zeros((len(terms.globals), 2 * len(centre))),
        )

    @property
    def precisions(self) -> tuple[Array, Array]:
        """At θ₀: the prior's, and the whole."""
        prior = np.concatenate([block.prior for block in self.blocks])
        return prior, prior + np.concatenate([block.data for block in self.blocks])

    def deflated(self, values: Array, power: float = 1.0) -> Array:
        return self.deflation(values, power) if self.deflation else values

    def linear_change(self, shifts: Array) -> Array:
        """That of the linear term, which at θ₀ does what these shifts of ξ would."""
        return self.deflated(shifts) * np.sqrt(self.precisions[1])

    def means(self) -> Array:
        """Of z at θ₀, each block in its own basis."""
        b, means = np.empty(len(self.linear_term)), []
        for block in self.blocks:
            means.append(
                (self.linear_term[block.span] - block.coupling @ b[: block.span.start])
                / (block.prior + block.data)
            )
            b[block.span] = block.out_of_basis(means[-1])
        return np.concatenate(means)

    def place(self, theta: Array, given: Array, inverse: bool = False) -> "Placed":
        """Given ξ, or for the inverse the effects."""
        return Placed(self, theta, given, inverse)


class Placed:
    """The effects at one θ and ξ, with what reverse-mode differentiation needs to go back."""

    def __init__(self, conditional: Conditional, theta: Array, given: Array, inverse: bool) -> None:
        self._conditional, self._spans, prior = conditional, conditional.terms.spans, conditional.prior
        offset, count = theta - prior.reference, len(given)
        self._mixing, self._pull_back_mixing = prior.mixing(theta)
        # For each centred term, the origin and width of its effects.
        self._centred = {
            term: (one.mean + one.sensitivities.dot(offset), one.width * self._mixing[term, term])
            for term, one in prior.centrings.items()
        }
        changes = offset.dot(conditional.sensitivities)
        linear, weights = changes[:count] + conditional.linear_term, np.exp(changes[count:])
        given = self._standardised(given) if inverse else conditional.deflated(given)
        self._z, self._b = np.empty(count), np.zeros(count)
        self._steps = [self._place_block(one, linear, weights, given, inverse) for one in conditional.blocks]

        self.effects = self._z.copy()  # as the model holds them
        self.log_jacobian = float(sum(product.log_jacobian for _, product in self._steps))
        self.log_jacobian += np.log(conditional.deflation.scales).sum() if conditional.deflation else 0.0
        for term, (origin, width) in self._centred.items():
            self.effects[self._spans[term]] = origin + width * self._z[self._spans[term]]
            self.log_jacobian += len(origin) * np.log(width)

    @property
    def noise(self) -> Array:
        """ξ."""
        return self._conditional.deflated(np.concatenate([product.noise for _, product in self._steps]), -1.0)

    def pull_back(self, in_effects: Array) -> tuple[Array, Array]:
        """From the gradient in the effects to those in θ and ξ."""
        conditional, count = self._conditional, len(in_effects)
        in_z, in_b, in_mixing = in_effects.copy(), np.zeros(count), np.zeros(self._mixing.shape)
        in_theta = np.zeros(len(conditional.prior.reference))
        for term, (origin, width) in self._centred.items():
            span, centring = self._spans[term], conditional.prior.centrings[term]
            in_theta += in_effects[span].dot(centring.sensitivities)
            in_mixing[term, term] += centring.width * (
                in_effects[span].dot(self._z[span]) + len(origin) / width
            )
            in_z[span] *= width
        gradients = np.empty((3, count))  # in the linear term, the log weight and ξ
        for block, step in zip(conditional.blocks[::-1], self._steps[::-1], strict=True):
            gradients[:, block.span] = self._pull_back_block(block, *step, in_z, in_b, in_mixing)
        in_theta += conditional.sensitivities.dot(gradients[:2].ravel()) + self._pull_back_mixing(in_mixing)
        return in_theta, conditional.deflated(gradients[2])

    def _standardised(self, effects: Array) -> Array:
        z = effects.copy()
        for term, (origin, width) in self._centred.items():
            z[self._spans[term]] = (effects[self._spans[term]] - origin) / width
        return z

    def _partners(self, block: Block) -> list[int]:
        """The terms of earlier blocks that are correlated with this one's."""
        return [] if block.entries else self._conditional.prior.partners[block.sources[0]]

    def _place_block(
        self, block: Block, linear: Array, weights: Array, given: Array, inverse: bool
    ) -> tuple[Any, Product]:
        """Fills the block's z and b, given the earlier ones."""
        span, scale, b = block.span, block.scale(self._mixing), self._b
        linear = linear[span]
        if partners := self._partners(block):
            for other in partners:
                b[span] += self._mixing[block.sources[0], other] * self._z[self._spans[other]]
            linear -= block.data * block.into_basis(b[span])
        if span.start:
            linear -= block.coupling @ b[: span.start]
        product = block.product(scale, weights[span], linear, given[span], inverse)
        self._z[span] = product.z
        if span.stop < len(b):  # only later blocks need it
            b[span] += np.dot(scale, product.z)
        return scale, product

    def _pull_back_block(
        self, block: Block, scale: Any, product: Product, in_z: Array, in_b: Array, in_mixing: Array
    ) -> tuple[Array, Array, Array]:
        """The reverse of `_place_block`. It adds to the gradients of the earlier blocks and of R."""
        span = block.span
        if span.stop < len(in_z):
            in_z[span] += np.dot(in_b[span], scale)
        in_noise, in_linear, in_weights, in_scale = product.pull_back(in_z[span])
        if block.entries:
            np.add.at(in_mixing, block.sources, (in_scale + np.outer(in_b[span], product.z))[block.entries])
        else:
            in_mixing[block.sources] += in_scale + in_b[span].dot(product.z)
        if partners := self._partners(block):
            in_b[span] -= block.out_of_basis(block.data * in_linear)
            for other in partners:
                in_mixing[block.sources[0], other] = in_b[span].dot(self._z[self._spans[other]])
                in_z[self._spans[other]] += self._mixing[block.sources[0], other] * in_b[span]
        if span.start:
            in_b[: span.start] -= block.transposed @ in_linear
        return in_linear, in_weights, in_noise
