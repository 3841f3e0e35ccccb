from pathlib import Path

import pytest

from consensus_bary.core import InputError
from consensus_bary.models.stan.model import compile_program
from consensus_bary.models.stan.program import Program


def read(source, **includes):
    for name, text in {"m.stan": source, **includes}.items():
        Path(name).write_text(text)
    return Program.read(Path("m.stan"))


def test_declarations_are_found_past_comments_bounds_and_sizes():
    program = read(
        """data { // real hidden; }
          int<lower=0> N, K; /* int gone; { */ array[N, max(K, 2)] vector<lower=-1, upper=(N > 2)>[K] x;
        } generated quantities { print("}"); }"""
    )
    assert program.declared("data") == {"N": "int", "K": "int", "x": "vector"}
    assert program.derives_quantities
    assert not program.without_generated_quantities().derives_quantities


def test_an_error_in_an_include_names_that_file_and_line():
    program = read('// #include absent\nparameters {\n#include "part"\n}', part="real a;\nreel b;\n")
    with pytest.raises(InputError, match="part, line 2"):
        compile_program(program)


def test_an_include_cycle_is_refused():
    with pytest.raises(InputError, match="includes itself"):
        read("#include part", part="#include m.stan")


def test_includes_are_found_as_stanc_finds_them():
    Path("parts").mkdir()
    parts = {"parts/a.stan": "real a;", "b.stan": "real b;", "c.stan": "real c;"}
    source = (
        'parameters {\n#include /parts/a.stan #include "b.stan" real d; #include <c.stan> // #include no\n}'
    )
    assert list(read(source, **parts).declared("parameters")) == ["a", "b", "d", "c"]
