"""Try the ways to shard a user's program, and keep the first whose shards add up to the original."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from consensus_bary.core import InputError, listing, warn
from consensus_bary.core.numerics import Indices, stream
from consensus_bary.execution.pool import Pool
from consensus_bary.models.sharded import ShardedModel
from consensus_bary.models.stan import checks
from consensus_bary.models.stan.bad_rows import check_rows, has_density
from consensus_bary.models.stan.cut import Cut, Original
from consensus_bary.models.stan.model import POWER, generate
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewrite.candidates import Candidate, candidates
from consensus_bary.models.stan.rewrite.dependence import tying_statement
from consensus_bary.models.stan.rewrite.hoist import Generate
from consensus_bary.models.stan.rewrite.rows import Rows, shape
from consensus_bary.models.stan.syntax.editing import code
from consensus_bary.programs.additivity import check_at_draws, check_before_sampling
from consensus_bary.sampling.modes import modes_of

Proven = tuple[Cut, ShardedModel]
# A second set of rows stays whole in every shard. If it is this much smaller, there is nothing to ask.
_CLEAR_LEAD = 4
_NEAR_POINTS = 24  # as many as the merge checks, since by then it is too late to try another rewrite


def choose_cut(
    original: Original, choices: list[Rows], assign: Callable[[Rows], Indices], as_written: bool, pool: Pool
) -> Proven:
    """Of the `choices` of rows, the one that works. `as_written` forbids any change to the program."""
    proven: list[Proven] = []
    errors: list[InputError] = []
    for rows in choices:
        best = proven[0][0].candidate.rows if proven else None
        if best and (_CLEAR_LEAD * rows.count <= best.count or set(rows.sizes) <= set(best.sizes)):
            continue
        try:
            assignment = assign(rows)
            on_offer = offered(original, rows, as_written, pool)
            # Shards that each hold all the rows prove nothing about a size that is not the first choice.
            useful = (found for found in on_offer if rows is choices[0] or not found.whole)
            proven.append(_first_proven((Cut(original, found, assignment) for found in useful), rows, pool))
        except InputError as error:
            errors.append(error)
    if not proven:
        raise errors[0]
    if len(proven) > 1:
        sizes = [f"`{cut.candidate.rows.sizes[0]}` ({model.rows:,})" for cut, model in proven]
        raise InputError(
            f"{original.source} can be cut along {' or along '.join(sizes)}. Choose one with --size. Every "
            "shard gets all of the rest."
        )
    return proven[0]


def probe_runner(program: Program, pool: Pool) -> Generate:
    return lambda source, data: pool.submit(None, generate, replace(program, source=source), data).result()


def offered(original: Original, rows: Rows, as_written: bool, pool: Pool) -> Iterable[Candidate]:
    if original.has_power or as_written:
        power = POWER if original.has_power else None
        return [Candidate(original.program.source, original.data, rows, power)]
    return candidates(original.program.tree, original.data, rows, probe_runner(original.program, pool))


def _first_proven(cuts: Iterable[Cut], rows: Rows, pool: Pool) -> Proven:
    failures: list[tuple[Cut, InputError]] = []
    for cut in cuts:
        # The original's own faults must not be blamed on sharding.
        if not pool.submit(cut.resident(None), has_density).result():
            pool.submit(None, check_rows, *cut.original.fixed, rows, cut.original.source).result()
        pool.submit(cut.resident(None), checks.check_dimension).result()
        try:
            model = _prove(cut, pool)
        except InputError as error:
            failures.append((cut, error))
            continue
        if unsplit := _unsplit(cut.original, rows):
            warn(
                f"{cut.original.source}: {unsplit} is as long as the data but is not in --split, so each "
                "shard gets all of it."
            )
        return cut, model
    raise (
        _refusal(*failures[0], rows)
        if failures
        else checks.UnshardableError("No shard would hold fewer rows.")
    )


def _prove(cut: Cut, pool: Pool) -> ShardedModel:
    parameters = pool.submit(cut.resident(0), checks.describe).result()
    model = cut.model(parameters)
    others = [*model.shards, None] if len(model.shards) > 1 or model.is_rewritten else []
    for checked in [pool.submit(model.resident(k), checks.check_same_parameters, parameters) for k in others]:
        checked.result()
    check_before_sampling(model, pool)
    if model.is_rewritten:
        # Far from the posterior, a prior that is counted wrongly is lost in the likelihood's rounding.
        for mode in pool.submit(cut.resident(0), modes_of, stream(0), False).result()[:1]:
            near = mode.point + stream(0).standard_normal((_NEAR_POINTS, len(mode.point))) @ mode.factor.T
            check_at_draws(model, pool, [near], must_run=False)
    return model


def _unsplit(original: Original, rows: Rows) -> str:
    """The variables that --split left out."""
    whole = (name for name in original.data if rows.is_typed and name not in rows.axes)
    return listing(f"`{name}`" for name in whole if rows.count in shape(original.data[name]))


def _refusal(cut: Cut, error: InputError, rows: Rows) -> InputError:
    program = cut.original.program
    source = cut.original.source
    if unsplit := _unsplit(cut.original, rows):
        return InputError(
            f"{source}: {unsplit} must be split too, having one entry for each of the {rows.count:,} rows. "
            f"Add it to --split.\n{error}"
        )
    if cut.original.has_power or isinstance(error, checks.UnsharedParameterError):
        message = f"{error}\n(Checked on the shards of {source}.)"
        return checks.UnshardableError(message, "its parameters depend on which rows it has")
    tree = program.tree
    statement = tying_statement(tree, rows.sizes)
    place = program.locate(f"'string', line {tree.line(statement)}") if statement else ""
    return checks.UnshardableError(
        f"{program.name} cannot be sharded along `{rows.sizes[0]}`: its rows depend on one another, so the "
        "shards' log densities do not add up to the whole one.\n"
        + (f"See {place}:  {code(tree, statement)}\n" if statement else "")
        + "If rows are tied only through data, as by a lag, pass that as a variable with one entry per row. "
        "Otherwise give `run` no option for shards, and Stan samples the program whole.",
        "its rows depend on one another",
    )
