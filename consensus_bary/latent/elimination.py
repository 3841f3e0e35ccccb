"""From the effects' curvature to blocks: Schur complements, from the last term to the first."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from consensus_bary.core.groups import Terms
from consensus_bary.core.numerics import Array, Indices, symmetric
from consensus_bary.latent.blocks import Block
from consensus_bary.latent.crossed import CrossedTerms, Deflation

_FEW_LEVELS = 20
_MOST_TOGETHER = 60
_MOST_BLENDED = 100  # effects of a term whose precision is factored afresh for each chain
_FLATTEST = 0.25  # of the prior's precision, where the likelihood curves the wrong way
_SMALL_ENOUGH_TO_BE_DENSE = 10_000
MOST_DENSE_LEVELS = 400  # of a term whose block is diagonalised


def eliminate(
    terms: Terms, curvature: sparse.csr_array, has_prior: list[bool], slopes: Mapping[int, Array]
) -> tuple[tuple[Block, ...], Deflation | None]:
    """Only the block of a crossed factor fills in, and never that of the largest."""
    together = _together(terms, has_prior)
    crossed = _large_and_crossed(terms, curvature)
    blocks = []
    middle = slice(terms.spans[crossed[0]].start, terms.spans[crossed[-1]].stop) if crossed else slice(0, 0)
    postponed, deflation = list[Any](), None  # each later block's part in what is explained of the middle
    for term in reversed(range(max(together - 1, 0), len(terms))):
        if term in crossed:
            if not deflation:
                explained = sparse.vstack(postponed, format="csr")
                own, deflation, curvature = _crossed_blocks(terms, crossed, curvature, explained, has_prior)
                blocks += own[::-1]
            continue
        span = slice(0 if term < together else terms.spans[term].start, terms.spans[term].stop)
        entries, sources = _entries(terms, together) if term < together else (None, (term, term))
        if not entries and term in slopes and (size := span.stop - span.start) <= _MOST_BLENDED:
            entries = (np.arange(size),) * 2
            sources = (np.full(size, term),) * 2
        block = curvature[span, span]
        coupling = curvature[span, : span.start]
        precision = block.diagonal()
        basis = None
        if block.count_nonzero() > np.count_nonzero(precision):
            precision, basis = np.linalg.eigh(block.toarray())
            coupling = (coupling.T @ basis).T
        precision = np.maximum(np.abs(precision), _floor(has_prior[term]))
        blocks.append(_block(span, entries, sources, precision, has_prior[term], coupling, basis))
        if term in slopes and not entries:
            blocks[-1] = replace(blocks[-1], alike=_alike(slopes[term], basis))
        scaled = sparse.diags_array(precision**-0.5) @ (coupling if crossed else blocks[-1].coupling)
        if crossed and not deflation:
            postponed.append(scaled[:, middle])
            rest = sparse.csr_array(scaled.multiply(~np.isin(np.arange(span.start), np.r_[middle])))
            rest.eliminate_zeros()
            explained = rest.T @ scaled + (scaled - rest).T @ rest
        else:
            explained = scaled.T @ scaled
        curvature = sparse.csr_array(curvature[: span.start, : span.start] - explained)
    return tuple(blocks[::-1]), deflation


def _alike(slopes: Array, basis: Array | None) -> sparse.csr_array:
    """Pick for each basis vector an effect whose slope is near the vector's average one."""
    size = len(slopes)
    picked = np.arange(size)
    if basis is not None:
        order = np.argsort(slopes)
        picked = order[np.searchsorted(slopes[order], slopes @ basis**2).clip(max=size - 1)]
    return sparse.csr_array((np.ones(size), (picked, np.arange(size))), (size, size))


def _floor(has_prior: bool) -> float:
    return _FLATTEST if has_prior else 1e-8


def _block(
    span: slice,
    entries: Any,
    sources: Any,
    precision: Array,
    has_prior: bool,
    coupling: Any,
    basis: Array | None,
) -> Block:
    if sparse.issparse(coupling) and math.prod(coupling.shape) < max(
        _SMALL_ENOUGH_TO_BE_DENSE, 4 * coupling.nnz
    ):
        coupling = coupling.toarray()
    prior = np.minimum(precision, 1.0) * has_prior
    transposed = coupling.T.tocsr() if sparse.issparse(coupling) else coupling.T
    return Block(span, entries, sources, prior, precision - prior, coupling, transposed, basis)


def _large_and_crossed(terms: Terms, curvature: sparse.csr_array) -> list[int]:
    """The terms of many levels, up to the last of which some later effect meets two."""
    large = [term for term, span in enumerate(terms.spans) if span.stop - span.start > MOST_DENSE_LEVELS]
    while large:
        span = terms.spans[large[-1]]
        if np.diff(curvature[span.stop :, span].indptr).max(initial=0) > 1:
            break
        large.pop()
    return large


def _crossed_blocks(
    terms: Terms,
    crossed: list[int],
    curvature: sparse.csr_array,
    explained: sparse.csr_array,
    has_prior: list[bool],
) -> tuple[list[Block], Deflation, sparse.csr_array]:
    """And the curvature left for the earlier terms. That is exact, as their scales may be uncertain."""
    first = terms.spans[crossed[0]].start
    stop = terms.spans[crossed[-1]].stop
    spans = [slice(terms.spans[term].start - first, terms.spans[term].stop - first) for term in crossed]
    floors = [_floor(has_prior[term]) for term in crossed]
    own = CrossedTerms(curvature[first:, first:], explained, spans, floors)
    links = curvature[first:, :first].toarray()
    solved = own.solve(links)
    blocks = []
    for term, span, precision, within in zip(crossed, spans, own.precisions, own.couplings, strict=True):
        earlier = precision[:, None] * solved[span] + within @ solved[: span.start]
        coupling = sparse.hstack([sparse.csr_array(earlier), within], format="csr")
        blocks.append(
            _block(terms.spans[term], None, (term, term), precision, has_prior[term], coupling, None)
        )
    left = sparse.csr_array(curvature[:first, :first] - symmetric(links.T @ solved))
    return blocks, replace(own.deflation, span=slice(first, stop)), left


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
