"""Domains for descriptive statistics, which split the rows by code and so can be very many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from svycausal.analysis.estimator import Guard
from svycausal.analysis.guards import lone_units
from svycausal.design.design import SurveyDesign, columns_of
from svycausal.design.sample import Inputs, Sample
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.cells import CrossedCell, cross_classify
from svycausal.formula.model import MAX_COLUMNS, check_covariates
from svycausal.formula.syntax import Chain, Variable
from svycausal.formula.terms import Formula, Names, Terms, parse_columns, parse_variables
from svycausal.formula.values import Factor
from svycausal.inference.inference import Row
from svycausal.numerics.arrays import Array

# A constant's total varies, and a calibrated mean is exact. So `Domains.rows` marks each domain.
UNGUARDED: tuple[Guard, ...] = ("constant outcome",)

D = TypeVar("D", bound="Described")


@dataclass(frozen=True, kw_only=True)
class Described:
    """The options that descriptive estimators share. `inputs.extra` are the variables of `by=`."""

    title: str
    inputs: Inputs

    @classmethod
    def checked(
        cls: type[D], formula: Names, design: SurveyDesign, by: Names | None, **own: Any
    ) -> D:
        columns = columns_of(design)
        variables = parse_variables(formula, columns)
        splits = () if by is None else parse_columns("by", by, columns)
        text = "~" + " + ".join(variable.label for variable in variables)
        if splits:
            text += ", by " + " + ".join(variable.label for variable in splits)
        parsed = Formula(text, variables, None, Terms())
        return cls(inputs=Inputs(formula=parsed, extra=splits, crossings=(splits,)), **own)

    def domains(self, sample: Sample, repeats: int = 1) -> Domains:
        variables = sample.formula.outcomes
        check_covariates(Terms(tuple((v,) for v in variables)), sample.values, len(sample))
        values = [sample.values[variable] for variable in variables]
        width = repeats * sum(len(x.levels) if isinstance(x, Factor) else 1 for x in values)
        splits = {variable: sample.factor(variable) for variable in self.inputs.extra}
        count = max((len(factor.levels) for factor in splits.values()), default=1)
        members = {"": np.arange(len(sample))}
        cells = {}
        if splits and count * width <= MAX_COLUMNS:
            cells = {cell.label: cell for cell in cross_classify(splits)}
            members = {label: cell.rows for label, cell in cells.items()}
        if (size := max(count, len(members)) * width) > MAX_COLUMNS:
            raise SvyCausalError(
                f"{sample.formula.text} makes {size:,} estimates, over the limit of "
                f"{MAX_COLUMNS:,}. Use coarser domains, or design.groupby(...)."
            )
        return Domains(sample, members, cells)


@dataclass(frozen=True, eq=False)
class Domains:
    """Each domain's rows of the sample. The whole sample is one domain, without a label."""

    sample: Sample
    members: dict[str, Array]
    cells: dict[str, CrossedCell] = field(default_factory=dict)  # the domains of by=, by label

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def codes(self) -> Array:
        codes = np.zeros(len(self.sample), dtype=np.intp)
        for code, rows in enumerate(list(self.members.values())[1:], 1):
            codes[rows] = code
        return codes

    @property
    def labelled(self) -> dict[str, Array]:
        return {label: rows for label, rows in self.members.items() if label}

    @cached_property
    def lone(self) -> list[str]:
        return [label for label, rows in self.labelled.items() if self.sample.is_one_unit(rows)]

    def rows(
        self,
        name: str,
        term: str,
        constant: Sequence[bool] | Array | None = None,
        is_level: bool = False,
    ) -> list[Row]:
        """One for each domain. `constant` marks those in which the sample shows no variation."""
        lone, is_census, rows = set(self.lone), self.sample.survey.is_census, []
        for k, label in enumerate(self.members):
            row = Row(name, label, term, tested=False, zero_if_absent=is_level)
            if constant is not None and constant[k] and not is_census:
                row = row._replace(variance="zero")
            rows.append(row._replace(variance="unmeasured") if label in lone else row)
        return rows

    @property
    def notices(self) -> list[Notice]:
        notices = [lone_units(self.lone, "it has no standard error")] if self.lone else []
        if products := [v.label for v in self.sample.formula.outcomes if _looks_like_terms(v)]:
            cause = "{products} was read as arithmetic, where R would describe each column."
            notices.append(
                warning(cause, "List columns with +, or wrap arithmetic in I().", products=products)
            )
        return notices


def _looks_like_terms(variable: Variable) -> bool:
    node = variable.node
    is_product = isinstance(node, Chain) and {symbol for symbol, _ in node.links} <= {"*", "/"}
    return is_product and len(variable.columns) > 1
