"""A row's likelihood given its group's other rows, with that group's effects integrated out.

Leaving out a row of a small group moves the group's effects too far for importance weights. It hardly moves
the other parameters, so weights on those alone are reliable (Merkle, Furr and Rabe-Hesketh, 2019).
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from consensus_bary.core.numerics import Array, Indices
from consensus_bary.latent.nested import Membership, NestedFactor
from consensus_bary.regression.families.family import Family
from consensus_bary.regression.families.observed import EXACT
from consensus_bary.regression.integrated.conditional_modes import expand_at_modes
from consensus_bary.regression.integrated.gauss_hermite import NodeSums
from consensus_bary.regression.integrated.integral import batches
from consensus_bary.regression.integrated.integrand import Given, Integrand
from consensus_bary.regression.integrated.nested_rows import NestedRows
from consensus_bary.regression.prediction.fitted import Fitted
from consensus_bary.regression.rows import Rows

# Weights that move a group's effects are biased even below the usual limit of k̂.
HIGHEST_PLAIN_K = 0.5
_NODES = (21, 9, 5, 3)  # along each term, by the number of terms
_LARGEST_GROUP = 200  # rows. In a larger one, a high k̂ is not the effects' doing.
_ROWS_AT_ONCE = 400
_BLOCK_VALUES = 300_000


def integrated_likelihoods(
    fitted: Fitted, parts: Iterable[Rows], codes: Indices, wanted: Indices
) -> Iterator[tuple[Indices, Array]]:
    """Some of the `wanted` rows, and their log likelihoods as (draws, rows), over the factor with most
    levels.

    Rows are counted through the `parts`. `codes` are those rows' levels of every factor.
    """
    factor = fitted.finest_factor
    if (
        factor is None
        or not len(wanted)
        or not (
            fitted.family.has_closed_form
            or fitted.terms(factor).stop - fitted.terms(factor).start <= len(_NODES)
        )
    ):
        return
    kept = []
    numbers = []
    done = 0
    for rows in parts:
        own = np.flatnonzero(np.isin(rows.codes[:, factor], codes[:, factor]))
        kept.append(rows.take(own))
        numbers.append(done + own)
        done += len(rows.y)
    rows = Rows.stack(kept)
    order = np.argsort(rows.codes[:, factor], kind="stable")
    rows = rows.take(order)
    places = np.argsort(order)[np.searchsorted(np.concatenate(numbers), wanted)]
    firsts, stops = (
        np.searchsorted(rows.codes[:, factor], codes[:, factor], side) for side in ("left", "right")
    )
    small = np.flatnonzero(stops - firsts <= _LARGEST_GROUP)
    for some in np.split(
        small, np.flatnonzero(np.diff((stops - firsts)[small].cumsum() // _ROWS_AT_ONCE)) + 1
    ):
        if len(some):
            with np.errstate(all="ignore"):
                found = _given_the_others(fitted, factor, rows, places[some], firsts[some], stops[some])
            yield some, found


def _given_the_others(
    fitted: Fitted, factor: int, rows: Rows, places: Indices, firsts: Indices, stops: Indices
) -> Array:
    """Each row's group is integrated twice: whole, and with one observation of that row fewer."""
    family = fitted.family
    sizes = stops - firsts
    terms = fitted.terms(factor)
    members = np.concatenate(list(map(np.arange, firsts, stops)))
    own = rows.take(members)
    is_left_out = members == np.repeat(places, sizes)
    weights = np.ones(len(members)) if own.weights is None else own.weights
    # In units of the noise, where the search for each group's mode takes its differences.
    arguments = fitted.arguments(own, without=factor)
    count = family.means + len(family.predicted)
    etas = [np.tile(eta, 2) for eta in arguments[:count]]
    extras = arguments[count:]
    predictors = fitted.term_predictors(factor)
    unit = _noise(family, etas, extras, own) if family.standardises else 1.0
    if family.standardises:
        etas = [etas[0] / unit, *(eta - np.log(unit) for eta in etas[1:])]
        extras = [
            e / unit if extra.in_outcome_units else e for extra, e in zip(family.extras, extras, strict=True)
        ]
    twice = replace(Rows.stack([own, own]), weights=np.r_[weights, weights - is_left_out])
    groups = Membership(np.repeat(np.arange(2 * len(sizes)), np.tile(sizes, 2)))
    size = terms.stop - terms.start
    nested = NestedRows(
        twice.rescaled(0.0, unit),
        twice.terms[:, terms].T,
        predictors,
        [NestedFactor(0, slice(0, size))],
        [groups],
        [],
    )
    integrand = Integrand(family, nested, ())
    nodes = 1 if family.has_closed_form else _NODES[size - 1]
    given = Given(etas, extras, fitted.root(factor) / np.where(predictors, 1, unit)[:, None])
    logs = []
    for span in batches(fitted.count, _BLOCK_VALUES // (len(twice.y) * nodes**size)):
        effects = expand_at_modes(integrand, given[span]).effects(integrand, given[span])
        logs.append(NodeSums(integrand, given[span], effects, (nodes,)).log_integrals)
    whole, without = np.split(np.vstack(logs), 2, axis=1)
    seen = rows.take(places).observed
    return whole - without + family.constant(seen) - np.log(unit) * (seen.censoring == EXACT)


def _noise(family: Family, etas: list[Array], extras: list[Array], rows: Rows) -> float:
    """Return a typical standard deviation of a Gaussian or Student outcome about its mean."""
    if rows.se is not None and (error := np.median(rows.se)):
        return float(error)
    return float(np.exp(np.median(etas[1])) if family.predicted else np.median(extras[0]))
