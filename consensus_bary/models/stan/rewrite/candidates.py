"""The programs that a shard might run, best first. None is trusted until its shards are seen to add up."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from consensus_bary.core import InputError
from consensus_bary.models.stan.rewrite.gather import fix_counts, gather
from consensus_bary.models.stan.rewrite.hoist import Generate, Shardable, draws_random_data, hoist, loosen
from consensus_bary.models.stan.rewrite.rows import Rows, name_size
from consensus_bary.models.stan.rewrite.temper import temper
from consensus_bary.models.stan.syntax import tree as t
from consensus_bary.models.stan.syntax.editing import Editor


@dataclass(frozen=True, eq=False)
class Candidate:
    source: str  # its lines have the numbers of the original's
    data: Mapping[str, Any]  # for all the rows, with what was computed from them
    rows: Rows
    power: str | None  # the data variable that tempers the likelihood, if one does
    whole: bool = False  # the rows enter only through sums over all of them, so each shard has the posterior


def candidates(tree: t.Tree, data: Mapping[str, Any], rows: Rows, generate: Generate) -> Iterator[Candidate]:
    """Made one at a time, since the first nearly always serves."""
    editor = Editor(tree)
    editor.remove("generated quantities")
    tree = editor.result()
    if rows.sizes[0] not in tree.declared("data"):
        tree, name = name_size(tree, rows.sizes[0])
        data = {**data, name: rows.count}
        rows = replace(rows, sizes=(name,))
    forms: dict[str, Shardable] = {}
    undivided = []
    for form in _forms(Shardable(tree, data, rows), generate):
        if form.tree.source in forms or draws_random_data(form.tree):
            continue
        forms[form.tree.source] = form
        tempered, power, divided = temper(form.tree, form.rows.sizes)
        candidate = Candidate(tempered.source, form.data, form.rows, power, whole=not divided)
        if divided:
            yield candidate
        else:
            undivided.append(candidate)
    yield from undivided
    if not undivided:
        yield from (Candidate(source, form.data, form.rows, None) for source, form in forms.items())


def _forms(given: Shardable, generate: Generate) -> Iterator[Shardable]:
    """From the most that can be computed once on all the rows, to nothing."""
    hoisted = cache(lambda tree: loosen(hoist(replace(given, tree=tree), generate)))
    for tree in (gather(given.tree, given.rows), given.tree):
        with suppress(InputError):  # code that was moved may fail outside the condition that guarded it
            form = hoisted(tree)
            yield replace(form, tree=fix_counts(form.tree, form.rows))
            yield form
    yield loosen(given)
