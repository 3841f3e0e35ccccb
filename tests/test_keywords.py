"""A wrong call of a public function is bad input like any other."""

import inspect

import pytest

import consensus_bary as cb

FUNCTIONS = [name for name in cb.__all__ if name.islower()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_misspelt_keyword_is_refused_with_the_nearest(name):
    function = getattr(cb, name)
    parameters = inspect.signature(function).parameters.values()
    required = {parameter.name: None for parameter in parameters if parameter.default is parameter.empty}
    required.pop("options", None)
    meant = [parameter.name for parameter in parameters if parameter.name != "options"][-1]
    with pytest.raises(cb.InputError, match=f"`{name}` has no argument `{meant}q`. Did you mean `{meant}`"):
        function(**required, **{f"{meant}q": 1})


@pytest.mark.parametrize("name", sorted(set(FUNCTIONS) - {"record"}))  # which needs no argument
def test_a_missing_argument_is_named(name):
    first = next(iter(inspect.signature(getattr(cb, name)).parameters))
    with pytest.raises(cb.InputError, match=f"missing a required argument: '{first}'"):
        getattr(cb, name)()
