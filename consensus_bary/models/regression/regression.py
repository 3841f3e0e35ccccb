"""All of a regression but its rows, in plain arrays: a worker needs no formula to use it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from consensus_bary.core.draws import ColumnMap, Layout
from consensus_bary.core.groups import Factor, Groups, VarianceParameters
from consensus_bary.core.numerics import Array, Density, Indices
from consensus_bary.core.numerics.correlation import angles_of
from consensus_bary.core.prior_text import Law
from consensus_bary.models.regression.effects import Block, Varying, lay_out, means_of_terms, pairs
from consensus_bary.models.regression.families.family import Family
from consensus_bary.models.regression.families.observed import INTERVAL
from consensus_bary.models.regression.predictors import Predictor
from consensus_bary.models.regression.rows import Rows, Scaling
from consensus_bary.models.regression.stated import Stated
from consensus_bary.models.stan.model import POWER, StanData


@dataclass(frozen=True, eq=False)
class Regression:
    family: Family
    scaling: Scaling
    priors: StanData
    units: ColumnMap  # of the coefficients and the family's extras, with which a point starts
    factors: tuple[Varying, ...]  # with their terms once for each of the family's means
    predictors: tuple[Predictor, ...]
    # In an update: these global coordinates, and the earlier posterior that takes the place of their priors.
    inherited: tuple[Indices, Density] | None = None
    stated: tuple[Stated, ...] = ()
    # If the coefficients' default priors are correlated: the triangular matrix that makes them standard
    # normal, once they are centred and divided by their scales.
    whitening: Array | None = None

    @property
    def stated_places(self) -> list[int]:
        """The coordinates whose priors the user has stated."""
        return [k for one in self.stated for k in one.places.tolist()]

    @cached_property
    def default_whitening(self) -> Array:
        """As `whitening`, with a row for each coefficient that keeps its default prior.

        Their prior is the marginal one, whatever is stated of others. In an update, it is conditional on the
        earlier coefficients, so that a new level is expected among the known ones.
        """
        whitening = np.eye(self.width) if self.whitening is None else self.whitening
        is_stated = np.isin(np.arange(self.width), self.stated_places)
        is_known = np.isin(np.arange(self.width), self.inherited[0] if self.inherited else ())
        is_default = ~is_stated & ~is_known
        if self.whitening is None or is_default.all():
            return whitening[is_default]
        # Each row of a triangular factor gives one coordinate's distribution given the later ones.
        order = np.argsort(np.select([is_stated, is_default], [0, 1], 2), kind="stable")
        triangle = np.asarray(np.linalg.qr(whitening[:, order], mode="r"))
        return triangle[is_default[order]][:, np.argsort(order)]

    @cached_property
    def prior_root(self) -> Array:
        """A square root of the coefficients' covariance under their default priors."""
        root = np.eye(self.width) if self.whitening is None else np.linalg.inv(self.whitening)
        return self.priors["prior_scale"][:, None] * root

    @cached_property
    def prior_sds(self) -> Array:
        """Each coefficient's standard deviation under its default prior."""
        if self.whitening is None:
            return np.asarray(self.priors["prior_scale"])
        return np.linalg.norm(self.prior_root, axis=1)

    def default_coefficients(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the standardised coefficients from their default priors."""
        return self.priors["prior_location"] + rng.standard_normal((count, self.width)) @ self.prior_root.T

    @cached_property
    def blocks(self) -> list[Block]:
        return list(lay_out(self.factors, self.units.layout.size))

    @property
    def width(self) -> int:
        """How many coefficients there are."""
        return self.predictors[-1].coefficients.stop

    @property
    def mean_width(self) -> int:
        """How many of those are the outcome's own formula's."""
        return self.predictors[self.family.means - 1].coefficients.stop

    @property
    def term_means(self) -> Indices:
        """For each group term, which of the family's means it adds to."""
        return np.concatenate([means_of_terms(len(f.terms), self.family.means) for f in self.factors])

    @property
    def sds(self) -> slice:
        return slice(self.units.layout.size, self.units.layout.size + len(self.scaling.term_scale))

    @property
    def scales(self) -> tuple[int, ...]:
        """What may part modes: some extras or their coefficients, log sds, and coefficients with
        heavy-tailed priors.
        """
        family = self.family
        sizes = [len(np.r_[one.coefficients]) for one in self.predictors[family.means :]]
        sizes += [extra.size for extra in family.extras]
        parting = [
            extra.parts_modes and not family.is_unimodal for extra in (*family.predicted, *family.extras)
        ]
        own = self.mean_width + np.flatnonzero(np.repeat(np.array(parting, bool), sizes))
        found = (
            *own.tolist(),
            *range(self.sds.start, self.sds.stop),
            *self.prior_peaks(np.zeros(self.global_dim)),
        )
        return tuple(dict.fromkeys(found))

    def prior_peaks(self, point: Array) -> dict[int, tuple[float, float]]:
        """As `Stated.peaks`. Such a prior may keep a mode there when the data pull away."""
        return {k: peak for stated in self.stated for k, peak in stated.peaks(point).items()}

    def sd_law(self, unit: float = 1.0) -> Law:
        """The default prior of a group scale."""
        scale, freedom = self.priors["sd_prior_scale"] * unit, self.priors.get("sd_prior_freedom")
        return Law("student_t", (freedom, 0.0, scale)) if freedom else Law("normal", (0.0, scale))

    @property
    def expansion_powers(self) -> Array:
        """Of the global coordinates, as `Extra` has them. A marginal likelihood is smooth in a variance."""
        powers = np.zeros(self.global_dim)
        extras = [extra.expansion_power for extra in self.family.extras for _ in range(extra.size)]
        powers[self.width : self.sds.start], powers[self.sds] = extras, 2.0
        return powers

    @property
    def dim(self) -> int:
        return self.blocks[-1].z.stop if self.blocks else self.sds.stop

    @property
    def global_dim(self) -> int:
        return self.blocks[0].z.start if self.blocks else self.sds.stop

    @property
    def global_layout(self) -> Layout:
        return Layout((*self.units.layout, *(spread for factor in self.factors for spread in factor.spreads)))

    @property
    def layout(self) -> Layout:
        return Layout((*self.global_layout, *(factor.effects for factor in self.factors)))

    @property
    def labels(self) -> list[str]:
        """For each coordinate, the result that it has most to do with."""
        terms = [(factor.name, term) for factor in self.factors for term in factor.terms]
        angles, effects = [], []
        for block in self.blocks:
            factor, own = self.factors[block.factor], [term for _, term in terms[block.terms]]
            angles += [f"cor_{factor.name}[{own[i]}, {own[j]}]" for i, j in np.transpose(pairs(block.size))]
            effects += [f"r_{factor.name}[{level}, {term}]" for term in own for level in factor.levels]
        return [*self.units.labels, *(f"sd_{name}[{term}]" for name, term in terms), *angles, *effects]

    def groups(self, codes: Indices) -> Groups:
        factors = []
        for index, factor in enumerate(self.factors):
            places = np.r_[*(block.z for block in self.blocks if block.factor == index)]
            coordinates = places.reshape(len(factor.terms), -1).T
            factors.append(Factor(factor.name, factor.levels, coordinates, codes[:, index]))
        groups = Groups(self.dim, tuple(factors))
        return replace(groups, variance=self._variance_parameters(groups)) if factors else groups

    def _variance_parameters(self, groups: Groups) -> VarianceParameters:
        starts = [groups.terms.effects[span.start] for span in groups.terms.spans]
        multipliers, correlations = {}, {}
        for block in self.blocks:
            first = starts.index(block.z.start)
            for term in range(block.size):
                multipliers[first + term] = self.sds.start + block.terms.start + term
            for angle, (later, earlier) in enumerate(np.transpose(pairs(block.size)).tolist()):
                correlations[first + later, first + earlier] = block.angles.start + angle
        return VarianceParameters(multipliers, {}, correlations, are_log_scales=True)

    def narrowed(self, rows: Rows) -> tuple["Regression", Rows]:
        """To the levels that these rows show."""
        factors, codes = [], np.empty_like(rows.codes)
        for index, factor in enumerate(self.factors):
            present, codes[:, index] = np.unique(rows.codes[:, index], return_inverse=True)
            factors.append(factor.only(present))
        return replace(self, factors=tuple(factors)), replace(rows, codes=codes)

    def without_levels(self) -> "Regression":
        """All that concerns the global parameters. The levels may be too many to send to each shard."""
        return replace(self, factors=tuple(replace(factor, levels=()) for factor in self.factors))

    def constrain(self, points: Array, names: list[str] | None = None) -> Array:
        """In the units of the formula as typed. For global names, the global coordinates are enough."""
        names, flat = names or self.layout.names, self.units(points[:, : self.sds.start])
        values = {name: flat[:, span] for name, span in self.units.layout.spans.items()}
        for index, factor in enumerate(self.factors):
            blocks = [block for block in self.blocks if block.factor == index]
            mixing = self.mixing(points, index)
            covariance = mixing @ mixing.transpose(0, 2, 1)
            variance = np.diagonal(covariance, axis1=1, axis2=2)
            values[f"sd_{factor.name}"] = np.sqrt(variance)
            values[f"cor_{factor.name}"] = covariance / np.sqrt(variance[:, None] * variance[..., None])
            if factor.effects.name in names:
                z = points[:, blocks[0].z.start : blocks[-1].z.stop]
                z = z.reshape(len(points), len(factor.terms), len(factor.levels))
                values[factor.effects.name] = (mixing @ z).transpose(0, 2, 1)
        return np.hstack([values[name].reshape(len(points), self.layout[name].size) for name in names])

    def mixing(self, points: Array, factor: int) -> Array:
        """For each point, the matrix from one factor's z to its effects in the user's units."""
        blocks = [block for block in self.blocks if block.factor == factor]
        scaling, own = self.scaling, slice(blocks[0].terms.start, blocks[-1].terms.stop)
        mixing = np.zeros((len(points), own.stop - own.start, own.stop - own.start))
        for block in blocks:
            span = slice(block.terms.start - own.start, block.terms.stop - own.start)
            mixing[:, span, span] = block.correlation(points).matrix
        mixing *= (np.exp(points[:, self.sds]) * scaling.unit / scaling.term_scale)[:, own, None]
        return self._with_intercepts_at(-scaling.term_centre[own], mixing)

    def _with_intercepts_at(self, terms: Array, roots: Array) -> Array:
        """Roots of one factor's covariance, with each mean's varying intercept moved to these values."""
        terms = terms.reshape(self.family.means, 1, -1)
        by_mean = roots.reshape(len(roots), len(terms), terms.shape[-1], roots.shape[-1]).copy()
        by_mean[:, :, :1] += terms @ by_mean
        return by_mean.reshape(roots.shape)

    def unconstrain(self, values: Array) -> Array:
        """From values of the `global_layout` to the global coordinates."""
        units, spans, roots = self.units, self.global_layout.spans, []
        flat = values[:, : units.layout.size].copy()
        for rule in units.rules:  # each cutpoint is the one before plus a gap
            flat[:, rule.column] -= values[:, rule.column - 1]
        free = units.bounds.select(units.free).unconstrain(flat[:, units.free])
        for factor in self.factors:
            sds, size = values[:, spans[f"sd_{factor.name}"]], len(factor.terms)
            span = spans.get(f"cor_{factor.name}")
            sizes, axes = np.linalg.eigh(values[:, span].reshape(-1, size, size) if span else np.eye(size))
            roots.append(sds[:, :, None] * axes * np.sqrt(np.maximum(sizes, 1e-16))[..., None, :])
        coefficients = np.linalg.solve(units.matrix, (free - units.shift).T).T
        return np.hstack([coefficients, self.spread_coordinates(roots, len(values))])

    def spread_coordinates(self, roots: list[Array], count: int) -> Array:
        """The log sds and angles of so many points, from any root of each factor's covariance.

        It undoes `mixing`.
        """
        points, scaling = np.empty((count, self.global_dim)), self.scaling
        for index, root in enumerate(roots):
            blocks = [block for block in self.blocks if block.factor == index]
            own = slice(blocks[0].terms.start, blocks[-1].terms.stop)
            root = self._with_intercepts_at(scaling.term_centre[own], root)
            root *= (scaling.term_scale / scaling.unit)[own, None]
            points[:, self.sds][:, own] = np.log(np.linalg.norm(root, axis=2))
            for block in blocks:
                rows = root[:, block.terms.start - own.start : block.terms.stop - own.start]
                lower = np.linalg.qr(rows.transpose(0, 2, 1)).R.transpose(0, 2, 1)
                lower *= np.sign(np.einsum("pii->pi", lower))[:, None]
                points[:, block.angles] = angles_of(lower, pairs(block.size))
        return points[:, self.sds.start :]

    def stan_data(self, rows: Rows, power: float) -> StanData:
        """Of standardised rows."""
        x, others = rows.x[:, self.predictors[0].columns], self.predictors[self.family.means :]
        data = {
            "N": len(rows.y),
            "K": x.shape[1],
            "x": x,
            "y": rows.y.astype(np.int64) if self.family.outcome.is_discrete else rows.y,
            "has_offset": int(rows.offset is not None),
            "row_offset": np.zeros(0) if rows.offset is None else rows.offset,
            **self.priors,
            POWER: power,
        }
        for number, stated in enumerate(self.stated, start=1):
            data |= {f"law{number}": np.array(stated.law.numbers), **stated.stan_value(number)[1]}
        if self.whitening is not None:
            data |= {"D": len(self.default_whitening), "prior_whitening": self.default_whitening}
        data |= {"P": self.width} if others or self.family.is_nominal else {}
        for extra, one in zip(self.family.predicted, others, strict=True):
            own = rows.x[:, one.columns]
            data |= {
                f"K_{extra.name}": own.shape[1],
                f"x_{extra.name}": own,
                f"origin_{extra.name}": one.origin,
            }
        if rows.end is not None:
            kinds = rows.observed.censoring
            data |= {"censoring": kinds, "y_end": np.where(kinds == INTERVAL, rows.end, rows.y)}
        data |= {} if rows.trials is None else {"trials": rows.trials.astype(np.int64)}
        data |= {} if rows.weights is None else {"weight": rows.weights}
        data |= {"L": len(self.family.levels)} if self.family.levels else {}
        for number, factor in enumerate(self.factors, start=1):
            data |= {f"J{number}": len(factor.levels), f"level{number}": rows.codes[:, number - 1] + 1}
        return data | {f"term{number}": term.copy() for number, term in enumerate(rows.terms.T, start=1)}
