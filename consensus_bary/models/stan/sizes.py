"""Parameters that are too large, found from their declarations: loading the program would allocate them."""

import math

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.limits import MAX_PARAMETERS
from consensus_bary.models.stan.model import StanData
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewrite.hoist import Generate
from consensus_bary.models.stan.syntax.editing import Editor, code, declaration

# Only loading tells group effects from other parameters. So many values are cheap to load, and effects
# beyond them need data to go with them.
_CHEAP_TO_LOAD, _EFFECTS_PER_DATUM = 5_000_000, 10


def check_declared_sizes(program: Program, data: StanData, generate: Generate) -> None:
    counts = _parameter_counts(program, data, generate)
    values = sum(map(np.size, data.values()))
    if (total := sum(counts.values())) > max(_CHEAP_TO_LOAD, _EFFECTS_PER_DATUM * values):
        largest = max(counts, key=counts.__getitem__)
        raise InputError(
            f"{program.name}: parameters: {total:,} is over the limit of {MAX_PARAMETERS:,}, and too many to "
            f"be group effects for {values:,} values of data. `{largest}` has {counts[largest]:,}. Correct "
            "its size, or number the groups from 1 without gaps."
        )


def _parameter_counts(program: Program, data: StanData, generate: Generate) -> dict[str, int]:
    tree = program.tree
    sizes = {
        name: [code(tree, size) for size in kind.sizes] for name, kind in tree.declared("parameters").items()
    }
    lengths = {
        text: int(text) if text.isdigit() else data.get(text) for own in sizes.values() for text in own
    }
    if computed := [text for text, length in lengths.items() if length is None]:
        editor = Editor(tree)
        editor.remove("parameters", "transformed parameters", "model", "generated quantities")
        probes = " ".join(declaration("int", [], editor.new_name("size_of"), text) for text in computed)
        found = generate(f"{editor.result().source}\ngenerated quantities {{ {probes} }}", data)
        lengths |= zip(computed, found, strict=True)
    return {name: math.prod(int(lengths[text] or 0) for text in own) for name, own in sizes.items()}
