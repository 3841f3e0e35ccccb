"""The checks on standard deviations, for all that a user's model reports.

A derived quantity can blow up an error that is harmless in the parameters, as exp(-b) does in a tail of b.
There may be thousands of them, and they may be random or discrete, so noise must not pass for an error.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri, softmax

from consensus_bary.core.draws import Layout, Variable
from consensus_bary.core.numerics import Array, Density, Indices, Mixture
from consensus_bary.diagnostics.evidence import SpreadGap, UncertainSpread
from consensus_bary.diagnostics.importance import ImportanceSample
from consensus_bary.diagnostics.spreads import MAX_SPREAD_ERROR, uncertain_spreads
from consensus_bary.diagnostics.verdict import MAX_SPREAD_GAP

# A variable with so many entries is taken to have one for each row, of these data or of new ones.
_POINTWISE_SIZE = 100
_MOST_SCREENED = 2_500  # entries of one variable, which is as many as a result keeps by default
_MOST_SUSPECTS = 8
_SUSPECTS_PER_VARIABLE = 3
_STANDARD_ERRORS = 3.0  # by which a gap is reduced, since several suspects are tested
_STRETCH = 2.0  # of the fit, along the direction in which a suspect changes
_FIT_SHARE = 0.25  # of the second sample, so that no weight is much larger than in the first
_FEWEST_DRAWS = 25  # of a chain, below which it says nothing of a tail
_COLUMNS_AT_ONCE = 250
_FEW_POINTS = 101  # which are enough to centre a column
_LARGEST = 1e100  # of a value, so that its square is finite


@dataclass(frozen=True)
class Quantities:
    """Variables that a result reports, with what the checks must know of them."""

    layout: Layout = field(default_factory=Layout)
    rows: int = _POINTWISE_SIZE  # of the data
    random: tuple[str, ...] = ()  # the variables that are drawn anew at each point
    # From points and column numbers to those columns' values. None if only a chain's whole point gives them.
    values: Callable[[Array, Indices], Array] | None = None

    def is_pointwise(self, variable: Variable) -> bool:
        return variable.size > 1 and (variable.size == self.rows or variable.size >= _POINTWISE_SIZE)


def uncertain_quantities(
    chains: Array, quantities: Quantities, precision: float = 1.0
) -> list[UncertainSpread]:
    """Return the quantities whose standard deviation these (chain, draw, column) values do not settle.

    Errors are multiplied by `precision`, which is under one if the draws are a few out of longer chains.
    """
    if chains.shape[1] < _FEWEST_DRAWS:
        return []
    found: list[UncertainSpread] = []
    for variable, span in zip(quantities.layout, quantities.layout.spans.values(), strict=True):
        # The tails of replicated outcomes are the likelihood's own, and say nothing of the posterior.
        if not variable.size or (quantities.is_pointwise(variable) and variable.name in quantities.random):
            continue
        values = chains[..., span]
        with np.errstate(all="ignore"):
            sds = values.std((0, 1))
            relevance = _relevance(sds, quantities.is_pointwise(variable))
            # A rare event's sd is known roughly as a share of itself, but well in the units that count it.
            is_whole = (values == values.round()).all((0, 1))
            relevance = np.where(is_whole, np.minimum(relevance, sds), relevance)
        # A column that is undefined at some draws has no sd, and a warning of its own.
        columns = np.flatnonzero(np.isfinite(sds) & (relevance > MAX_SPREAD_ERROR))
        labels = variable.labels
        for first in range(0, len(columns), _COLUMNS_AT_ONCE):
            some = columns[first : first + _COLUMNS_AT_ONCE]
            names = [labels[column] for column in some]
            found += uncertain_spreads(values[..., some], names, relevance=precision * relevance[some])
    return sorted(found, key=lambda spread: -spread.error)


def quantity_gap(
    batch: ImportanceSample, density: Density, quantities: Quantities, rng: np.random.Generator
) -> SpreadGap | None:
    """Return the reported value whose sd under the fit is furthest from its sd under the full density.

    The fit's own points seldom reach the tail that decides an sd, so they only name a few suspects. Fresh
    points, which reach further along each suspect's direction, then measure those. As few are tested, the
    chance of a false alarm does not grow with the number of quantities. None means that there is no suspect.
    """
    assert quantities.values
    columns, variables = _screened_columns(quantities.layout)
    values = _centred(quantities.values(batch.points, columns))
    relevance = np.ones(len(columns))
    for number, variable in enumerate(quantities.layout):
        if (own := variables == number).any():
            relevance[own] = _relevance(values[:, own].std(0), quantities.is_pointwise(variable))
    gaps, errors = _paired_gaps(values, batch.raw_weights, np.full(len(values), 1 / len(values)))
    suspects = _suspects(relevance * (gaps + errors), variables)
    if not len(suspects):
        return None

    fit = batch.fit
    wide = _stretched(batch, values[:, suspects])
    from_fit = round(_FIT_SHARE * len(values))
    points = np.vstack([fit.sample(from_fit, rng), wide.sample(len(values) - from_fit, rng)])
    fitted = fit.log_prob(points)
    proposed = np.logaddexp(np.log(_FIT_SHARE) + fitted, np.log1p(-_FIT_SHARE) + wide.log_prob(points))
    values = _centred(quantities.values(points, columns[suspects]))
    with np.errstate(all="ignore"):
        gaps, errors = _paired_gaps(
            values, softmax(density(points)[0] - proposed), softmax(fitted - proposed)
        )
    certain = relevance[suspects] * np.expm1(np.arctanh(np.clip(gaps - _STANDARD_ERRORS * errors, 0, 0.999)))
    return SpreadGap(quantities.layout.labels[columns[suspects[certain.argmax()]]], float(certain.max()))


def _relevance(sds: Array, is_pointwise: bool) -> Array:
    """Return how much each entry's relative error counts.

    A pointwise variable's entries share their units. One that hardly varies, such as a probability next to
    zero, is therefore measured against the average sd of them all.
    """
    usable = sds[np.isfinite(sds)]
    if not is_pointwise or not usable.any():
        return np.ones(len(sds))
    return np.minimum(np.nan_to_num(sds) / usable.mean(), 1)


def _screened_columns(layout: Layout) -> tuple[Indices, Indices]:
    """Return evenly spaced columns of each variable, and the number of each column's variable."""
    columns = [
        np.linspace(span.start, span.stop - 1, min(span.stop - span.start, _MOST_SCREENED)).round()
        for span in layout.spans.values()
    ]
    variables = np.repeat(np.arange(len(columns)), list(map(len, columns)))
    return np.concatenate(columns).astype(np.intp), variables


def _centred(values: Array) -> Array:
    """Return the values less a typical one, with zero in place of those that are undefined."""
    medians = np.ma.median(np.ma.masked_invalid(values[:_FEW_POINTS]), axis=0).filled(0)
    offsets = np.nan_to_num(values - medians, posinf=0, neginf=0).clip(-_LARGEST, _LARGEST)
    # A constant may differ from itself by rounding.
    return np.where(np.abs(offsets).max(0) > 1e-9 * np.abs(medians), offsets, 0)


def _paired_gaps(values: Array, weights: Array, fit_weights: Array) -> tuple[Array, Array]:
    """Return how far each column's sd differs between two weightings, and that gap's standard error.

    The gap is the tanh of the sds' log ratio. On that scale one that rests on a single point, as a rare
    event's may, is no larger than its error.
    """
    with np.errstate(all="ignore"):
        squares = (values - weights @ values) ** 2
        true = weights @ squares
        fitted = fit_weights @ (values - fit_weights @ values) ** 2
        errors = np.sqrt((weights - fit_weights) ** 2 @ (2 * squares / (true + fitted) - 1) ** 2) / 2
        gaps = np.abs(true - fitted) / (true + fitted)
    is_known = np.isfinite(gaps + errors)
    return np.where(is_known, gaps, 0), np.where(is_known, errors, 0)


def _suspects(scores: Array, variables: Indices) -> Indices:
    """Return the columns that score highest. Each variable has a few at most, so that none hides another."""
    chosen: list[int] = []
    for column in np.argsort(-scores, kind="stable"):
        # The first sample understates a gap that lies in a tail.
        if scores[column] < MAX_SPREAD_GAP / 2 or len(chosen) == _MOST_SUSPECTS:
            break
        if np.sum(variables[chosen] == variables[column]) < _SUSPECTS_PER_VARIABLE:
            chosen.append(int(column))
    return np.array(chosen, np.intp)


def _stretched(batch: ImportanceSample, values: Array) -> Mixture:
    """Return a Gaussian for each column: the fit, moved and widened towards where its variance comes from."""
    fit = batch.fit
    standard = fit.standardised(batch.points)
    means = []
    factors = []
    for column in values.T:
        below = np.searchsorted(ordered := np.sort(column), column)
        normal_scores = ndtri((below + np.searchsorted(ordered, column, "right")) / (2 * len(column)))
        direction = (normal_scores - normal_scores.mean()) @ standard
        direction /= np.linalg.norm(direction)
        shift = np.average(standard @ direction, weights=column**2)
        along = fit.factor @ direction
        means.append(fit.mean + shift * along)
        factors.append(fit.factor + (_STRETCH - 1) * np.outer(along, direction))
    return Mixture(np.full(len(means), 1 / len(means)), np.array(means), np.array(factors))
