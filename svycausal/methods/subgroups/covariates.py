"""A formula without the covariates that a subgroup holds constant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from svycausal.analysis.subgroups import Division
from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError
from svycausal.formula.evaluate import Reader
from svycausal.formula.syntax import Variable, column_variable, spelt, split, text_of, tokenise
from svycausal.formula.terms import Formula, Terms, parse_comparison, parse_ranked, parse_regression
from svycausal.formula.values import Basis, Factor, Value, is_missing


class MethodCall(NamedTuple):
    """A method's formula and options, and the labels of the covariates that were left out."""

    formula: Any
    options: Mapping[str, Any]
    left_out: Sequence[str] = ()


def parsed_model(formula: Any, columns: Sequence[str]) -> Formula | None:
    """Return the formula of a model or a comparison. A mere list of variables is none."""
    if not isinstance(formula, str):
        return None
    sides = split(tokenise(formula), "~")
    if len(sides) != 2 or not sides[0]:
        return None
    if len(split(sides[1], "|")) == 1:
        return parse_regression(formula, columns)
    try:
        return parse_comparison(formula, columns, takes_offsets=True)
    except SvyCausalError:  # the method took it, so the variable before the bar is a rank
        model, rank = parse_ranked(formula, columns)
        return replace(model, group=rank)


def without_constants(call: MethodCall, model: Formula | None, division: Division) -> MethodCall:
    """Take out of the model each covariate that varies within none of the subgroups.

    An interaction with one becomes its other factors, as `age:sex` becomes `age` among women.
    """
    if model is None:
        return call
    covariates = model.covariates
    in_terms = [variable for variable in covariates.variables if variable not in covariates.offsets]
    constant = [variable for variable in in_terms if _is_constant(variable, division)]
    reduced = (tuple(v for v in term if v not in constant) for term in covariates.terms)
    terms = Terms(
        tuple(dict.fromkeys(filter(None, reduced))), covariates.intercept, covariates.offsets
    )
    if not constant or not (terms.terms or model.group):
        return call
    options = dict(call.options)
    if isinstance(options.get("blocks"), Mapping):
        gone = set(covariates.labels) - set(terms.labels)
        gone |= {column for variable in constant for column in variable.columns}
        options["blocks"] = _blocks_without(options["blocks"], gone)
    return MethodCall(_spelt_out(call.formula, model, terms), options, [v.label for v in constant])


def _is_constant(variable: Variable, division: Division) -> bool:
    """Tell whether each subgroup has one value of the variable, in every imputation."""
    for subsets in division.subsets.values():
        for survey, read in subsets:
            if not _has_one_value(variable, survey, read):
                return False
    return True


def _has_one_value(variable: Variable, survey: Survey, read: Reader | None) -> bool:
    """Tell whether the variable, or else each column that it is made from, is constant there."""
    evaluate = survey.evaluator(read, notices=[])
    weighted = survey.domain_weights > 0

    def is_constant(value: Value) -> bool:
        if isinstance(value, Basis):
            return False
        known = (value.codes if isinstance(value, Factor) else value)[weighted & ~is_missing(value)]
        return bool((known == known[:1]).all())

    columns = [column_variable(name) for name in variable.columns if name in survey.data]
    if all(is_constant(evaluate(column)) for column in columns):
        return True
    try:
        return is_constant(evaluate(variable))
    except SvyCausalError:  # the method will say why
        return False


def _spelt_out(source: str, model: Formula, terms: Terms) -> str:
    """Return the formula's text with other covariates."""
    left, right = split(tokenise(source), "~")
    pieces = [":".join(map(spelt, term)) for term in terms.terms]
    covariates = " + ".join([*pieces, *(offset.label for offset in terms.offsets)])
    if not terms.intercept:
        covariates += " - 1"
    if model.group is None:
        return f"{text_of(source, left)} ~ {covariates}"
    group = text_of(source, split(right, "|")[0])
    return f"{text_of(source, left)} ~ {group}" + (f" | {covariates}" if covariates else "")


def _blocks_without(blocks: Mapping[str, Any], gone: set[str]) -> dict[str, list[str]]:
    """Return a decomposition's blocks without these terms, and without any block left empty."""
    kept = {
        block: [name for name in (members if np.ndim(members) else [members]) if name not in gone]
        for block, members in blocks.items()
    }
    return {block: members for block, members in kept.items() if members}
