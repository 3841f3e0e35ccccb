"""Every prior of a regression in words, in the formula's units."""

from typing import Any

import numpy as np

from consensus_bary.core.prior_text import Law
from consensus_bary.formula.design.structure import Structure
from consensus_bary.loading.regression.prior_names import term_of
from consensus_bary.models.regression.regression import Regression
from consensus_bary.models.regression.stated import OnCoefficients, OnPositive


def describe_priors(regression: Regression, structure: Structure) -> list[dict[str, Any]]:
    """In the order of the coordinates. A term whose columns have one prior has one row."""
    family, scaling, priors = regression.family, regression.scaling, regression.priors
    width, unit, found = len(scaling.scale), scaling.unit, dict[int, tuple[str, str, str]]()
    where = "at the average predictors" * bool(scaling.centre.any())
    for k, column in enumerate(structure.column_names):
        mean, sd = priors["prior_location"][k] * unit, priors["prior_scale"][k] * unit / scaling.scale[k]
        found[k] = column, _rounded(Law("normal", (mean, sd))), ""
        if k == 0 and structure.has_intercept:
            law = Law("normal", (mean + (scaling.outcome or (0,))[0], sd))
            found[k] = "the first cutpoint" if family.is_ordered else "intercept", _rounded(law), where
    for k, extra in enumerate((extra for extra in family.extras if extra.size), start=width):
        law = extra.law(priors["noise_prior_scale"] * (unit if extra.in_outcome_units else 1))
        found[k] = "gaps between cutpoints" if family.is_ordered else extra.name, _rounded(law), _cut(law)
    terms = [(factor, term) for factor in regression.factors for term in factor.terms]
    for k, (factor, term) in enumerate(terms):
        law, block = regression.sd_law(unit / scaling.term_scale[k]), slice(k, k + factor.blocks[0])
        is_centred = term == factor.terms[0] and bool(scaling.term_centre[block].any())
        found[regression.sds.start + k] = (
            f"sd_{factor.name}[{term}]",
            _rounded(law),
            _cut(law) + ", at the average predictors" * is_centred,
        )
    rows = {
        k: {"parameter": name, "law": law, "note": note, "is_default": True}
        for k, (name, law, note) in found.items()
    }
    for stated in regression.stated:
        note = _cut(stated.law) if isinstance(stated, OnPositive) else ""
        note = (
            "between 0 and 1"
            if isinstance(stated, OnPositive) and stated.is_share and stated.law.name != "beta"
            else note
        )
        note = (
            where.replace("the average predictors", "predictors of zero")
            if isinstance(stated, OnCoefficients) and 0 in stated.places
            else note
        )
        for k in stated.places.tolist():
            rows.pop(k, None)
        rows[int(stated.places[0])] = {
            "parameter": stated.name,
            "law": str(stated.law),
            "note": note,
            "is_default": False,
        }
    table = _by_term([rows[k] for k in sorted(rows)], structure.column_names)
    for factor in (factor for factor in regression.factors if max(factor.blocks) > 1):
        table.append(
            {
                "parameter": f"cor_{factor.name}",
                "law": f"lkj({priors['cor_prior']:g})",
                "note": "",
                "is_default": True,
            }
        )
    return table


def _by_term(rows: list[dict[str, Any]], columns: list[str]) -> list[dict[str, Any]]:
    terms = {column: term_of(column) for column in columns}
    sizes = dict(zip(*np.unique(list(terms.values()), return_counts=True), strict=True))
    runs: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in rows:
        name = terms.get(row["parameter"], row["parameter"]) if row["is_default"] else row["parameter"]
        runs.setdefault((name, row["law"]), []).append(row)
    return [
        row
        for (term, _), own in runs.items()
        for row in ([own[0] | {"parameter": term}] if len(own) == sizes.get(term) else own)
    ]


def _cut(law: Law) -> str:
    return "" if law.is_positive else "above 0"


def _rounded(law: Law) -> str:
    """To three digits. A location gets as many decimals as the scale."""
    *others, scale = (float(number) for number in law.numbers)
    decimals = 2 - int(np.floor(np.log10(scale)))
    return str(
        Law(law.name, (*(round(number, max(decimals, 0)) + 0.0 for number in others), round(scale, decimals)))
    )
