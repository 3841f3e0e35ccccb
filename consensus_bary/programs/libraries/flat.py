"""A model function whose shards all have every parameter, and the proof that they add up to the whole."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from consensus_bary.core import InputError, listing
from consensus_bary.core.hashing import digest
from consensus_bary.core.limits import MAX_PARAMETERS, check_limit
from consensus_bary.core.model_function import PackedFunction
from consensus_bary.core.numerics import Array, Indices, stream
from consensus_bary.execution.pool import Pool, Resident
from consensus_bary.models.sharded import ShardedModel, Subsample, ask
from consensus_bary.programs.additivity import check_before_sampling, discrepancies
from consensus_bary.programs.libraries.model import LibraryModel, Names, Outline, Recipe
from consensus_bary.programs.libraries.rows import FunctionData

_PROBES = 12
_WORKING_ROWS = 10_000  # the fewest in a shard that serves as a working sample
_WORTH_WORKING = 5  # times as many in all
_SAME_FOR_ALL = (
    "Compute anything that looks across rows, such as a mean, a scale, a lag or a coding of groups, "
    "beforehand, and put it in the data."
)
_CAUSES = {
    "parameter": "The prior of `{}` depends on the rows.",
    "observed": "In `{}`, a row's term depends on which other rows there are.",
    "factor": "The factor `{}` is neither a prior, which no row enters, nor a sum over the rows. If it is "
    "both, write it as two.",
}


class UnsharedParameterError(InputError):
    """The shards would not have the same parameters."""


@dataclass(frozen=True, eq=False)
class Whole:
    """The function on all the rows."""

    function: PackedFunction
    data: FunctionData
    outline: Outline
    hashes: dict[str, str]

    @classmethod
    def read(cls, function: PackedFunction, data: FunctionData, pool: Pool) -> "Whole":
        outline = pool.submit(resident := _resident(function, data), getattr, "outline").result()
        whole = cls(
            function,
            data,
            outline,
            {"data": data.digest, "model": pool.submit(resident, _identity).result()},
        )
        points = (
            stream(0).uniform(-1, 1, (_PROBES, len(outline.labels))) * np.geomspace(1e-3, 2, _PROBES)[:, None]
        )
        if (
            data.incomplete
            and not np.isfinite(pool.submit(resident, ask, "density", points).result()[0]).any()
        ):
            raise InputError(
                f"{whole.name} has no finite density on {data.source}, which has missing values in "
                f"{listing(f'`{name}`' for name in data.incomplete)}. Drop or fill those rows first."
            )
        return whole

    @property
    def name(self) -> str:
        return f"The function `{self.function.name}`"

    @property
    def resident(self) -> Resident:
        return _resident(self.function, self.data)

    def sharded(self, assignment: Indices, row_free: Names = ()) -> ShardedModel:
        sizes = np.bincount(assignment).tolist()
        stands_for_all = _WORKING_ROWS <= sizes[0] <= self.data.count / _WORTH_WORKING

        def builder(shard: int | None) -> Recipe:
            if shard is None:
                return replace(_recipe(self.function, self.data), row_free=row_free)
            rows = self.data.take(np.flatnonzero(assignment == shard))
            whose = f"the {sizes[shard]:,} rows of shard {shard + 1}"
            return Recipe(self.function, rows, whose, self.data.count / sizes[shard], row_free)

        return ShardedModel(
            name=f"the function `{self.function.name}`",
            hashes=self.hashes,
            layout=self.outline.layout,
            labels=self.outline.labels,
            shard_rows=sizes,
            values_per_row=self.data.values_per_row,
            split_digest=digest(assignment, row_free, self.hashes),
            builder=builder,
            whole=None if row_free else self.resident,
            library=self.function.library,
            subsample=Subsample(np.zeros(len(self.outline.labels))) if stands_for_all else None,
            why_not_additive=partial(_why_not_additive, self),
        )

    def proven(self, assignment: Indices, pool: Pool) -> ShardedModel:
        """As far as that can be told yet. The merge checks again, at the shards' draws."""
        model = self.sharded(assignment)
        outlines = [pool.submit(model.resident(shard), getattr, "outline") for shard in model.shards]
        for outline in outlines:
            self._check_same_parameters(outline.result())
        cure = "Sharding needs a full covariance matrix, so it suits models with fewer."
        check_limit(len(model.labels), MAX_PARAMETERS, f"{self.name}: parameters", cure)
        if len(model.shards) > 1 and (row_free := self._row_free(model, outlines[0].result(), pool)):
            model = self.sharded(assignment, row_free)
        check_before_sampling(model, pool)
        point = stream(0).uniform(-1, 1, (1, len(model.labels)))
        # A shard's transforms give the result its values.
        ours, theirs = (
            task.result()[0]
            for task in [pool.submit(model.resident(k), ask, "constrain", point) for k in (None, 0)]
        )
        if (differs := ~np.isclose(ours, theirs, rtol=1e-9, equal_nan=True)).any():
            raise InputError(
                f"{self.name} cannot be sharded: the bounds of `{model.layout.labels[differs.argmax()]}` "
                f"depend on the rows. {_SAME_FOR_ALL}"
            )
        return model

    def _check_same_parameters(self, shard: Outline) -> None:
        ours, theirs = ({variable.name: variable for variable in own.layout} for own in (self.outline, shard))
        for name in (name for name in ours | theirs if ours.get(name) != theirs.get(name)):
            is_resized = name not in ours.keys() & theirs or ours[name].shape != theirs[name].shape
            cure = (
                "Number each factor's levels from 0 in the data, and index its effects by those numbers."
                if not self.data.incomplete
                else f"If it stands for missing values in {listing(self.data.incomplete)}, drop those rows."
            )
            raise UnsharedParameterError(
                f"{self.name} cannot be sharded: the parameter `{name}` changes its "
                f"{'size' if is_resized else 'labels'} with the rows, so the shards share no posterior to "
                f"merge. {cure}"
            )

    def _row_free(self, model: ShardedModel, shard: Outline, pool: Pool) -> Names:
        """Such a term is computed in just the same way from a shard as from all the rows."""
        others = [term for term in self.outline.terms if term.kind != "parameter"]
        found = []
        for term in (term for term in others if term in shard.terms):  # any other has changed its shape
            ours, theirs = (pool.submit(model.resident(k), _graph_digest, (term.name,)) for k in (None, 0))
            found += [term.name] * (ours.result() == theirs.result())
        if len(found) == len(others):
            raise InputError(
                f"{self.name} has no observed term that depends on the rows that it is given. Take the "
                "outcome "
                'from them, as in rows["y"], and not from a variable outside the function.'
            )
        return tuple(found)


def _recipe(function: PackedFunction, data: FunctionData) -> Recipe:
    return Recipe(function, data.entries, f"all the rows of {data.source}")


def _resident(function: PackedFunction, data: FunctionData) -> Resident:
    return Resident(("function", digest(function.content, data.digest)), partial(_recipe, function, data))


def _why_not_additive(
    whole: Whole, model: ShardedModel, pool: Pool, points: Array, failure: str
) -> InputError:
    """Names the first term that does not add up by itself."""
    for term in whole.outline.terms:
        if discrepancies(model, pool, points, np.full(points.shape[1], np.inf), "sum_of", (term.name,))[
            1
        ].any():
            return InputError(f"{failure} {_CAUSES[term.kind].format(term.name)} {_SAME_FOR_ALL}")
    return InputError(f"{failure} {_SAME_FOR_ALL}")


def _identity(model: LibraryModel) -> str:
    return model.identity()


def _graph_digest(model: LibraryModel, terms: tuple[str, ...]) -> str:
    return model.graph_digest(terms)
