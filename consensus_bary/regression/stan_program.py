"""A regression as a Stan program, assembled from its family's pieces and its group terms."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from consensus_bary.models.stan.model import POWER, StanData
from consensus_bary.models.stan.program import Program
from consensus_bary.regression.families.observed import INTERVAL
from consensus_bary.regression.priors.terms import NamedPrior
from consensus_bary.regression.regression import Regression
from consensus_bary.regression.rows import Rows

_BLOCKS = ("data", "transformed data", "parameters", "model")
_INVERSE_LINKS = {"log": "exp", "logit": "inv_logit"}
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
// The coefficients that keep their default priors. A factor's contrasts are correlated.
if (D > 0) {
  target += -0.5 * dot_self(prior_whitening * ((theta - prior_location) ./ prior_scale));
}"""


def stan_program(regression: Regression, is_weighted: bool) -> Program:
    family = regression.family
    stan = family.stan
    assert stan
    code: dict[str, list[str]] = defaultdict(list)
    size = "P" if family.predicted or family.is_nominal else "K"
    code["data"] = ["int<lower=1> P;  // coefficients" * (size == "P"), _SHARED_DATA.format(size=size)]
    code["data"] += [stan.data]
    code["data"] += ["vector<lower=0>[N] weight;"] * is_weighted
    code["parameters"] = [
        f"vector[{size}] theta;",
        *(f"{extra.stan_type} {extra.name};" for extra in family.extras),
    ]
    code["model"] = [stan.prelude * (not family.predicted)]
    if _has_plain_prior(regression):
        code["model"].append("theta ~ normal(prior_location, prior_scale);")
    else:
        code["data"] += ["int<lower=0> D;  // default priors", f"matrix[D, {size}] prior_whitening;"]
        code["model"].append(_CORRELATED_PRIOR)
    code["model"].append(stan.prior_note * (not family.predicted))
    _add_named_priors(regression, code)
    if stan.shortcut and not (regression.factors or is_weighted):
        code["transformed data"].append(stan.shortcut_data)
        code["model"].append(stan.shortcut)
    else:
        of_row = _add_predictors(regression, code)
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


def _add_predictors(regression: Regression, code: dict[str, list[str]]) -> list[str]:
    """Returns the variables that each row has of its own."""
    family = regression.family
    eta = f"vector[N] eta = x * theta{'[1 : K]' * bool(family.predicted)};"
    offset = "row_offset"
    if family.is_nominal:
        eta = "matrix[N, L - 1] eta = x * to_matrix(theta, K, L - 1);"
        offset = "rep_matrix(row_offset, L - 1)"
    code["model"] += [eta, f"if (has_offset) {{\n  eta += {offset};\n}}"]
    before = "K"
    of_row = []
    for extra, predictor in zip(family.predicted, regression.predictors[family.means :], strict=True):
        name = extra.name
        code["data"] += [f"int<lower=1> K_{name};", f"matrix[N, K_{name}] x_{name};", f"real origin_{name};"]
        own = f"segment(theta, {before} + 1, K_{name})"
        code["model"].append(f"vector[N] eta_{name} = origin_{name} + x_{name} * {own};")
        of_row.append(f"real {name} = {_INVERSE_LINKS[predictor.link.name]}(eta_{name}[n]);")
        before += f" + K_{name}"
    assert family.stan
    return [*of_row, family.stan.prelude * bool(of_row)]


def _has_plain_prior(regression: Regression) -> bool:
    """Whether all the coefficients have their default priors, and those are independent."""
    return regression.whitening is None and len(regression.default_whitening) == regression.width


def _named_priors(regression: Regression) -> Iterator[tuple[int, NamedPrior]]:
    return enumerate((term for term in regression.prior_terms if isinstance(term, NamedPrior)), start=1)


def _prior_data(term: NamedPrior, number: int) -> StanData:
    """A prior's numbers are data, so that other ones need no compiling."""
    return term.stan_value(number)[1] | {f"law{number}": np.array(term.distribution.numbers)}


def _add_named_priors(regression: Regression, code: dict[str, list[str]]) -> None:
    for number, term in _named_priors(regression):
        for name, array in _prior_data(term, number).items():
            code["data"].append(f"{('vector', 'matrix')[array.ndim - 1]}{list(array.shape)} {name};")
        numbers = ", ".join(f"law{number}[{k + 1}]" for k in range(len(term.distribution.numbers)))
        code["model"].append(
            f"target += {term.distribution.name}_lupdf({term.stan_value(number)[0]} | {numbers});"
        )


def _add_group_terms(regression: Regression, code: dict[str, list[str]]) -> None:
    """Factors, blocks and terms go by number, so that none of the user's text becomes code."""
    data = code["data"]
    parameters = code["parameters"]
    model = code["model"]
    data.append("real<lower=0> cor_prior;")
    parameters.append(f"vector<lower=0>[{len(regression.sd_units)}] tau;")
    noises = []
    before = 0  # terms of the earlier factors
    for f, factor in enumerate(regression.factors, start=1):
        data += [f"int<lower=1> J{f};", f"array[N] int<lower=1, upper=J{f}> level{f};"]
        for start, size in zip(np.unique(factor.block_starts), factor.blocks, strict=True):
            first = before + start + 1
            if size == 1:
                noises.append(f"vector[J{f}] z{first};")
                model.append(f"z{first} ~ std_normal();")
                model.append(f"vector[J{f}] r{first} = tau[{first}] * z{first};")
            else:
                parameters.append(f"cholesky_factor_corr[{size}] L{first};")
                noises.append(f"matrix[J{f}, {size}] z{first};")
                root = f"diag_pre_multiply(tau[{first} : {first + size - 1}], L{first})"
                model.append(f"L{first} ~ lkj_corr_cholesky(cor_prior);")
                model.append(f"to_vector(z{first}) ~ std_normal();")
                model.append(f"matrix[J{f}, {size}] r{first} = z{first} * {root}';")
            eta = f"eta[:, {factor.column_predictors[start] + 1}]" if regression.family.is_nominal else "eta"
            for column in range(size):
                effect = f"r{first}[level{f}]" if size == 1 else f"r{first}[level{f}, {column + 1}]"
                if not factor.intercepts[start + column]:
                    data.append(f"vector[N] term{first + column};")
                    effect += f" .* term{first + column}"
                model.append(f"{eta} += {effect};")
        before += len(factor.terms)
    parameters += noises


def stan_data(regression: Regression, rows: Rows, power: float) -> StanData:
    """Return the program's data, for standardised rows."""
    family = regression.family
    x = rows.x[:, regression.predictors[0].columns]
    data = {
        "N": len(rows.y),
        "K": x.shape[1],
        "P": regression.width,
        "x": x,
        "y": rows.y.astype(np.int64) if family.outcome.is_discrete else rows.y,
        "has_offset": int(rows.offset is not None),
        "row_offset": np.zeros(0) if rows.offset is None else rows.offset,
        **regression.priors,
        POWER: power,
    }
    for number, term in _named_priors(regression):
        data |= _prior_data(term, number)
    if not _has_plain_prior(regression):
        data["D"] = len(regression.default_whitening)
        data["prior_whitening"] = regression.default_whitening
    for extra, predictor in zip(family.predicted, regression.predictors[family.means :], strict=True):
        columns = rows.x[:, predictor.columns]
        data[f"K_{extra.name}"] = columns.shape[1]
        data[f"x_{extra.name}"] = columns
        data[f"origin_{extra.name}"] = predictor.origin
    if rows.end is not None:
        data["censoring"] = rows.observed.censoring
        data["y_end"] = np.where(data["censoring"] == INTERVAL, rows.end, rows.y)
    if rows.trials is not None:
        data["trials"] = rows.trials.astype(np.int64)
    if rows.weights is not None:
        data["weight"] = rows.weights
    if family.levels:
        data["L"] = len(family.levels)
    for number, factor in enumerate(regression.factors, start=1):
        data[f"J{number}"] = len(factor.levels)
        data[f"level{number}"] = rows.codes[:, number - 1] + 1
    return data | {f"term{number}": term.copy() for number, term in enumerate(rows.terms.T, start=1)}
