"""The effects given θ, as a function of standard normals ξ.

Each block is drawn given the earlier ones, with the later ones integrated out. The prior follows θ exactly.
The data's linear term moves linearly with θ and the earlier b, and the log of their weight linearly with θ.
A name `in_x` is the gradient of the log density, with the log Jacobian, in x.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from consensus_bary.core.groups import Terms
from consensus_bary.core.numerics import Array
from consensus_bary.latent.blocks import Block, Product
from consensus_bary.latent.crossed import Deflation
from consensus_bary.latent.elimination import eliminate
from consensus_bary.latent.prior import Prior


@dataclass(frozen=True, eq=False)
class Conditional:
    terms: Terms
    prior: Prior
    blocks: tuple[Block, ...]
    deflation: Deflation | None  # of ξ, before the blocks take it
    linear_term: Array
    sensitivities: Array  # (2, globals, effects): of the linear term, and of the log weight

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
            np.zeros((2, len(terms.globals), len(centre))),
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

    def place(self, thetas: Array, given: Array, inverse: bool = False) -> "PlacedEffects":
        """Given ξ, or for the inverse the effects. Both have a row for each chain."""
        return PlacedEffects(self, thetas, given, inverse)


class PlacedEffects:
    """The effects at some θ and ξ, with what reverse-mode differentiation needs to go back."""

    def __init__(self, conditional: Conditional, thetas: Array, given: Array, inverse: bool) -> None:
        self._conditional, self._spans, prior = conditional, conditional.terms.spans, conditional.prior
        offsets = thetas - prior.reference
        self._mixings, self._pull_back_mixings = prior.mixing(thetas)
        # For each centred term, the origin and width of its effects.
        self._centred = {
            term: (one.mean + offsets @ one.sensitivities.T, one.width * self._mixings[:, term, term, None])
            for term, one in prior.centrings.items()
        }
        changes, log_weights = offsets @ conditional.sensitivities
        linear, weights = changes + conditional.linear_term, np.exp(log_weights)
        given = self._standardised(given) if inverse else conditional.deflated(given)
        self._z: Array = np.empty(given.shape)
        self._b: Array = np.zeros(given.shape)
        self._steps = [self._place_block(one, linear, weights, given, inverse) for one in conditional.blocks]

        self.effects = self._z.copy() if self._centred else self._z  # as the model holds them
        self.log_jacobians: Array = np.sum([product.log_jacobians for _, product in self._steps], axis=0)
        self.log_jacobians += np.log(conditional.deflation.scales).sum() if conditional.deflation else 0.0
        for term, (origins, widths) in self._centred.items():
            self.effects[:, self._spans[term]] = origins + widths * self._z[:, self._spans[term]]
            self.log_jacobians += origins.shape[1] * np.log(widths[:, 0])

    @property
    def noise(self) -> Array:
        """ξ."""
        return self._conditional.deflated(np.hstack([product.noise for _, product in self._steps]), -1.0)

    def pull_back(self, in_effects: Array) -> tuple[Array, Array]:
        """From the gradients in the effects to those in θ and ξ."""
        conditional = self._conditional
        in_z, in_b, in_mixings = in_effects.copy(), np.zeros(in_effects.shape), np.zeros(self._mixings.shape)
        in_thetas = np.zeros((len(in_z), len(conditional.prior.reference)))
        for term, (origins, widths) in self._centred.items():
            span, centring = self._spans[term], conditional.prior.centrings[term]
            in_thetas += in_effects[:, span] @ centring.sensitivities
            in_widths = np.vecdot(in_effects[:, span], self._z[:, span]) + origins.shape[1] / widths[:, 0]
            in_mixings[:, term, term] += centring.width * in_widths
            in_z[:, span] *= widths
        gradients = np.empty((3, *in_z.shape))  # in the linear term, the log weight and ξ
        for block, step in zip(conditional.blocks[::-1], self._steps[::-1], strict=True):
            own = self._pull_back_block(block, *step, in_z, in_b, in_mixings)
            gradients[0, :, block.span], gradients[1, :, block.span], gradients[2, :, block.span] = own
        in_thetas += (gradients[:2] @ conditional.sensitivities.mT).sum(0) + self._pull_back_mixings(
            in_mixings
        )
        return in_thetas, conditional.deflated(gradients[2])

    def _standardised(self, effects: Array) -> Array:
        z = effects.copy()
        for term, (origins, widths) in self._centred.items():
            z[:, self._spans[term]] = (effects[:, self._spans[term]] - origins) / widths
        return z

    def _partners(self, block: Block) -> tuple[slice, slice] | None:
        """The terms of earlier blocks that are correlated with this one's, and their effects."""
        term = block.sources[0]
        if block.entries or (first := self._conditional.prior.first_partners[term]) == term:
            return None
        return slice(first, term), slice(self._spans[first].start, block.span.start)

    def _place_block(
        self, block: Block, linear: Array, weights: Array, given: Array, inverse: bool
    ) -> tuple[Array, Product]:
        """Fills the block's z and b, given the earlier ones."""
        span, scales, b = block.span, block.scales(self._mixings), self._b
        linear = linear[:, span]
        if partners := self._partners(block):
            z = self._z[:, partners[1]].reshape(len(self._z), -1, len(block.data))
            b[:, span] = (self._mixings[:, block.sources[0], None, partners[0]] @ z)[:, 0]
            linear = linear - block.data * block.into_basis(b[:, span])
        if span.start:
            linear = linear - block.coupled(b[:, : span.start])
        product = block.product(scales, weights[:, span], linear, given[:, span], inverse)
        self._z[:, span] = product.z
        if span.stop < b.shape[1]:  # only later blocks need it
            b[:, span] += np.matvec(scales, product.z) if block.entries else scales * product.z
        return scales, product

    def _pull_back_block(
        self, block: Block, scales: Array, product: Product, in_z: Array, in_b: Array, in_mixings: Array
    ) -> tuple[Array, Array, Array]:
        """The reverse of `_place_block`. It adds to the gradients of the earlier blocks and of R."""
        span, in_own = block.span, in_b[:, block.span]
        through_b = np.vecmat(in_own, scales) if block.entries else in_own * scales
        in_noise, in_linear, in_weights, in_scales = product.pull_back(in_z[:, span] + through_b)
        if block.entries:
            in_scales += in_own[..., None] * product.z[:, None]
            np.add.at(in_mixings.transpose(1, 2, 0), block.sources, in_scales[:, *block.entries].T)
        else:
            in_mixings[:, *block.sources] += in_scales + np.vecdot(in_own, product.z)
        if partners := self._partners(block):
            (terms, effects), term = partners, block.sources[0]
            in_own = in_own - block.out_of_basis(block.data * in_linear)
            z = self._z[:, effects].reshape(len(in_z), -1, len(block.data))
            in_mixings[:, term, terms] = (z @ in_own[..., None])[..., 0]
            in_z[:, effects] += (self._mixings[:, term, terms, None] * in_own[:, None]).reshape(len(in_z), -1)
        if span.start:
            in_b[:, : span.start] -= (block.transposed @ in_linear.T).T
        return in_linear, in_weights, in_noise
