"""A program's declared sizes, checked before it is loaded.

stanli counts the data's elements only, and would scramble a wrong shape. It would also allocate parameters
however large they are.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from consensus_bary.core import InputError
from consensus_bary.core.limits import MAX_PARAMETERS
from consensus_bary.models.stan.model import POWER, StanData
from consensus_bary.models.stan.program import Program
from consensus_bary.models.stan.rewrite.hoist import Generate
from consensus_bary.models.stan.syntax.editing import Editor, code, declaration
from consensus_bary.models.stan.syntax.tree import Declaration, Node

# Only loading tells group effects from other parameters. So many values are cheap to load, and effects
# beyond them need data to go with them.
_CHEAP_TO_LOAD = 5_000_000
_EFFECTS_PER_DATUM = 10


def fit_to_declarations(
    program: Program, given: Mapping[str, Any], source: str, generate: Generate
) -> dict[str, Any]:
    """The variables in their declared shapes. As in Stan, one of size zero may be left out."""
    tree = program.tree
    variables = dict(given)

    def length(size: Node, statement: Declaration) -> int:
        text = code(tree, size)
        if isinstance(value := variables.get(text), int) or text.isdigit():
            return int(text) if value is None else value
        probe = f"{tree.source[: statement.start]} }} generated quantities {{ int probe_1_ = {text}; }}"
        return int(generate(probe, {**variables, POWER: 1.0})[0])

    for statement in (found for found in tree.statements("data") if isinstance(found, Declaration)):
        element = statement.type.element
        shape = (
            *(length(size, statement) for size in statement.type.sizes),
            *[2] * ("complex" in element),
        )
        declared = f"{program.name} declares `{code(tree, statement).rstrip(';')}`"
        for name in (variable.name for variable in statement.variables if variable.name != POWER):
            if name not in variables and 0 not in shape:
                raise InputError(f"{source} has no variable `{name}`, which {program.name} declares. Add it.")
            variables[name] = _shaped(variables.get(name), element, shape, f"{source}: `{name}`", declared)
    return variables


def _shaped(value: Any, element: str, shape: tuple[int, ...], place: str, declared: str) -> Any:
    if 0 in shape and (value is None or np.size(value) == 0):
        return np.zeros(shape, np.int64 if element == "int" else float)
    found = np.shape(value)
    if found == shape:
        return value
    # R and pandas drop or add axes of length one, which leaves the order of the elements certain.
    if element != "tuple" and [n for n in found if n != 1] == [n for n in shape if n != 1]:
        return np.reshape(value, shape) if shape else np.asarray(value).item()
    cure = "Transpose it" if found == shape[::-1] else "Correct the data or the declaration"
    raise InputError(f"{place} {_described(found)}, but {declared}, which {_described(shape)}. {cure}.")


def _described(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"has length {shape[0]:,}" if shape else "is a single value"
    return "is " + " × ".join(f"{size:,}" for size in shape)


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
