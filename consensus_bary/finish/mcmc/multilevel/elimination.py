"""From the effects' curvature to blocks: Schur complements, from the last term to the first."""

import math

import numpy as np
from scipy import sparse

from consensus_bary.core.groups import Terms
from consensus_bary.core.numerics import Indices
from consensus_bary.finish.mcmc.multilevel.blocks import Block

_FEW_LEVELS, _MOST_TOGETHER = 30, 100
_FLATTEST = 0.25  # of the prior's precision, where the likelihood curves the wrong way
_SMALL_ENOUGH_TO_BE_DENSE = 10_000


def eliminate(terms: Terms, curvature: sparse.csr_array, has_prior: list[bool]) -> tuple[Block, ...]:
    """Only the block of a crossed factor fills in, and never that of the largest."""
    together, blocks = _together(terms, has_prior), []
    for term in reversed(range(max(together - 1, 0), len(terms))):
        span = slice(0 if term < together else terms.spans[term].start, terms.spans[term].stop)
        entries, sources = _entries(terms, together) if term < together else (None, (term, term))
        block, coupling = curvature[span, span], curvature[span, : span.start]
        precision, basis = block.diagonal(), None
        if block.count_nonzero() > np.count_nonzero(precision):
            precision, basis = np.linalg.eigh(block.toarray())
            coupling = (coupling.T @ basis).T
        elif math.prod(coupling.shape) < max(_SMALL_ENOUGH_TO_BE_DENSE, 4 * coupling.nnz):
            coupling = coupling.toarray()
        precision = np.maximum(np.abs(precision), _FLATTEST if has_prior[term] else 1e-8)
        prior = np.minimum(precision, 1.0) * has_prior[term]
        transposed = coupling.T.tocsr() if sparse.issparse(coupling) else coupling.T
        blocks.append(Block(span, entries, sources, prior, precision - prior, coupling, transposed, basis))
        explained = transposed @ (sparse.diags_array(1 / precision) @ coupling)
        curvature = sparse.csr_array(curvature[: span.start, : span.start] - explained)
    return tuple(blocks[::-1])


def _together(terms: Terms, has_prior: list[bool]) -> int:
    """How many leading terms make one block: whole factors, and none or at least two."""
    count = 0
    for term, span in enumerate(terms.spans):
        if span.stop - span.start > _FEW_LEVELS or span.stop > _MOST_TOGETHER or not has_prior[term]:
            break
        if term and terms.factors[term] not in terms.factors[term + 1 :]:
            count = term + 1
    return count


def _entries(terms: Terms, count: int) -> tuple[tuple[Indices, Indices], tuple[Indices, Indices]]:
    """R mixes the terms of one level."""
    found = [
        (terms.spans[later].start + level, terms.spans[earlier].start + level, later, earlier)
        for later in range(count)
        for earlier in range(terms.factors.index(terms.factors[later]), later + 1)
        for level in range(terms.spans[later].stop - terms.spans[later].start)
    ]
    rows, columns, later, earlier = np.array(found).T
    return (rows, columns), (later, earlier)
