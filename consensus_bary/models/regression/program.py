"""A regression as a Stan program, assembled from its family's pieces and its group terms."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from consensus_bary.models.regression.families.family import Family
from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.stated import OnPositive
from consensus_bary.models.stan.program import Program

_BLOCKS = ("data", "transformed data", "parameters", "model")
_SHARED_DATA = """\
// The data that every built-in regression takes. The predictors arrive standardised.
int<lower=0> N;
int<lower=1> K;  // columns of x, counting the column of ones if there is an intercept
matrix[N, K] x;
int<lower=0, upper=1> has_offset;
vector[has_offset * N] row_offset;
vector[{size}] prior_location;
vector<lower=0>[{size}] prior_scale;
real<lower=0> likelihood_power;"""
_CORRELATED_PRIOR = """\
// A factor's levels are exchangeable, so its contrasts are correlated.
if (D > 0) {
  target += -0.5 * dot_self(prior_whitening * ((theta - prior_location) ./ prior_scale));
}"""


def stan_program(regression: Regression, is_weighted: bool) -> Program:
    family, stan = regression.family, regression.family.stan
    code: dict[str, list[str]] = defaultdict(list)
    size = "P" if family.predicted or family.is_nominal else "K"
    code["data"] = ["int<lower=1> P;  // coefficients" * (size == "P"), _SHARED_DATA.format(size=size)]
    code["data"] += [stan.data, *["real<lower=0> noise_prior_scale;"] * bool(family.extras)]
    code["data"] += ["vector<lower=0>[N] weight;"] * is_weighted
    code["parameters"] = [
        f"vector[{size}] theta;",
        *(f"{extra.stan_type} {extra.name};" for extra in family.extras),
    ]
    code["model"] = [stan.prelude * (not family.predicted)]
    if regression.whitening is None:
        code["model"].append("theta ~ normal(prior_location, prior_scale);")
    else:
        code["data"] += ["int<lower=0> D;  // default priors", f"matrix[D, {size}] prior_whitening;"]
        code["model"].append(_CORRELATED_PRIOR)
    code["model"].append(stan.prior_note * (not family.predicted))
    stated = regression.stated_places
    extras = enumerate(family.extras, start=regression.width)
    code["model"] += [
        f"{extra.name} ~ {extra.stan_prior};" for k, extra in extras if k not in stated or not extra.size
    ]
    _add_stated_priors(regression, code)
    if stan.shortcut and not (regression.factors or is_weighted):
        code["transformed data"].append(stan.shortcut_data)
        code["model"].append(stan.shortcut)
    else:
        of_row = _add_predictors(family, code)
        if regression.factors:
            _add_group_terms(regression, code)
        step = f"target += likelihood_power * {'weight[n] * ' * is_weighted}{stan.row};"
        in_one = stan.is_vectorised and not is_weighted
        loop = "".join(f"  {line}\n" for piece in (*of_row, step) for line in piece.splitlines())
        code["model"].append(step.replace("[n]", "") if in_one else f"for (n in 1 : N) {{\n{loop}}}")
    source = f"// {stan.title}\n"
    for block in _BLOCKS:
        if body := "".join(f"  {line}\n" for piece in code[block] for line in piece.splitlines()):
            source += f"{block} {{\n" + body + "}\n"
    return Program.read(Path(f"the {family.name} model"), source)


def _add_predictors(family: Family, code: dict[str, list[str]]) -> list[str]:
    """Returns the variables that each row has of its own."""
    eta, offset = f"vector[N] eta = x * theta{'[1 : K]' * bool(family.predicted)};", "row_offset"
    if family.is_nominal:
        eta, offset = (
            "matrix[N, L - 1] eta = x * to_matrix(theta, K, L - 1);",
            "rep_matrix(row_offset, L - 1)",
        )
    code["model"] += [eta, f"if (has_offset) {{\n  eta += {offset};\n}}"]
    before, of_row = "K", []
    for extra in family.predicted:
        name = extra.name
        code["data"] += [f"int<lower=1> K_{name};", f"matrix[N, K_{name}] x_{name};", f"real origin_{name};"]
        own = f"segment(theta, {before} + 1, K_{name})"
        code["model"].append(f"vector[N] eta_{name} = origin_{name} + x_{name} * {own};")
        of_row.append(f"real {name} = {extra.stan_inverse_link}(eta_{name}[n]);")
        before += f" + K_{name}"
    return [*of_row, family.stan.prelude * bool(of_row)]


def _add_stated_priors(regression: Regression, code: dict[str, list[str]]) -> None:
    """Each takes its default back out. Its numbers are data, so that other ones need no compiling."""
    width, sds = regression.width, regression.sds
    for number, stated in enumerate(regression.stated, start=1):
        value, data = stated.stan_value(number)
        for name, array in (data | {f"law{number}": np.array(stated.law.numbers)}).items():
            code["data"].append(f"{('vector', 'matrix')[array.ndim - 1]}{list(array.shape)} {name};")
        numbers = ", ".join(f"law{number}[{k + 1}]" for k in range(len(stated.law.numbers)))
        code["model"].append(f"target += {stated.law.name}_lupdf({value} | {numbers});")
        own = ", ".join(str(k + 1) for k in stated.places if k < width)
        if own and regression.whitening is None:  # A correlated prior has left those out already.
            own = f"[{{{own}}}]"
            code["model"].append(
                f"target += -normal_lupdf(theta{own} | prior_location{own}, prior_scale{own});"
            )
        elif isinstance(stated, OnPositive) and stated.places[0] >= sds.start:
            freedom = "sd_prior_freedom, " * ("sd_prior_freedom" in regression.priors)
            law = regression.sd_law().name
            code["model"].append(f"target += -{law}_lupdf({stated.variable} | {freedom}0, sd_prior_scale);")


def _add_group_terms(regression: Regression, code: dict[str, list[str]]) -> None:
    """Factors, blocks and terms go by number, so that none of the user's text becomes code."""
    data, parameters, model, priors = code["data"], code["parameters"], code["model"], regression.priors
    data += [f"real<lower=0> {name};" for name in priors if name.startswith(("sd_", "cor_"))]
    for f in range(1, len(regression.factors) + 1):
        data += [f"int<lower=1> J{f};", f"array[N] int<lower=1, upper=J{f}> level{f};"]
    parameters.append(f"vector<lower=0>[{len(regression.scaling.term_scale)}] tau;")
    law = "student_t(sd_prior_freedom, " if "sd_prior_freedom" in priors else "normal("
    model.append(f"tau ~ {law}0, sd_prior_scale);")
    noises = []
    for b, block in enumerate(regression.blocks, start=1):
        f, first, last = block.factor + 1, block.terms.start + 1, block.terms.stop
        if block.size == 1:
            noises.append(f"vector[J{f}] z{b};")
            model += [f"z{b} ~ std_normal();", f"vector[J{f}] r{b} = tau[{first}] * z{b};"]
        else:
            parameters.append(f"cholesky_factor_corr[{block.size}] L{b};")
            noises.append(f"matrix[J{f}, {block.size}] z{b};")
            model += [f"L{b} ~ lkj_corr_cholesky(cor_prior);", f"to_vector(z{b}) ~ std_normal();"]
            model.append(
                f"matrix[J{f}, {block.size}] r{b} = z{b} * diag_pre_multiply(tau[{first} : {last}], L{b})';"
            )
        mean, before = regression.term_means[first - 1], regression.blocks[b - 2]
        is_first = b == 1 or (before.factor, regression.term_means[first - 2]) != (block.factor, mean)
        eta = f"eta[:, {mean + 1}]" if regression.family.is_nominal else "eta"
        for column, term in enumerate(range(first, last + 1), start=1):
            effect = f"r{b}[level{f}]" if block.size == 1 else f"r{b}[level{f}, {column}]"
            is_intercept = is_first and column == 1 and regression.factors[block.factor].has_intercept
            data += [] if is_intercept else [f"vector[N] term{term};"]
            model.append(f"{eta} += {effect};" if is_intercept else f"{eta} += {effect} .* term{term};")
    parameters += noises
