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
from svycausal.design.sample import Inputs, Sample, build_sample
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
        cls: type[D], formula: Names, design: SurveyDesign, by: Names | None, **options: Any
    ) -> D:
        """Parse the variables and `by=`, and make the estimator with its further `options`."""
        columns = columns_of(design)
        variables = parse_variables(formula, columns)
        splits = () if by is None else parse_columns("by", by, columns)
        text = "~" + " + ".join(variable.label for variable in variables)
        if splits:
            text += ", by " + " + ".join(variable.label for variable in splits)
        parsed = Formula(text, variables, None, Terms())
        return cls(inputs=Inputs(formula=parsed, extra=splits, crossings=(splits,)), **options)

    def domains(self, sample: Sample, repeats: int = 1) -> Domains:
        """Split the sample by `by=`. Each variable or level has `repeats` estimates in a domain."""
        variables = sample.formula.outcomes
        terms = Terms(tuple((variable,) for variable in variables))
        check_covariates(terms, sample.values, len(sample))
        values = [sample.values[variable] for variable in variables]
        per_domain = repeats * sum(len(x.levels) if isinstance(x, Factor) else 1 for x in values)
        splits = {variable: sample.factor(variable) for variable in self.inputs.extra}
        # Too many levels are refused without the work of crossing them.
        most_levels = max((len(factor.levels) for factor in splits.values()), default=1)
        members = {"": np.arange(len(sample))}
        cells = {}
        if splits and most_levels * per_domain <= MAX_COLUMNS:
            cells = {cell.label: cell for cell in cross_classify(splits)}
            members = {label: cell.rows for label, cell in cells.items()}
        size = max(most_levels, len(members)) * per_domain
        if size > MAX_COLUMNS:
            raise SvyCausalError(
                f"{sample.formula.text} makes {size:,} estimates, over the limit of "
                f"{MAX_COLUMNS:,}. Use coarser domains, or design.groupby(...)."
            )
        return Domains(sample, members, cells, self.inputs.extra)


@dataclass(frozen=True, eq=False)
class Domains:
    """Each domain's rows of the sample. The whole sample is one domain, without a label."""

    sample: Sample
    members: dict[str, Array]
    cells: dict[str, CrossedCell] = field(default_factory=dict)  # the domains of by=, by label
    splits: tuple[Variable, ...] = ()  # the variables of by=

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def codes(self) -> Array:
        """Each row's domain, numbered from 0."""
        codes = np.zeros(len(self.sample), dtype=np.intp)
        for code, rows in enumerate(list(self.members.values())[1:], 1):
            codes[rows] = code
        return codes

    @cached_property
    def before_losses(self) -> dict[str, Array]:
        """Each domain's rows of the survey, with those that lack an outcome."""
        whole, cells = self.sample, list(self.cells.values())
        if whole.lacks_outcome.any():
            inputs = Inputs(formula=Formula("", (), None, Terms()), extra=self.splits)
            whole = build_sample(whole.survey, inputs)
            cells = cross_classify(whole.values)
        return {cell.label: np.sort(whole.rows[cell.rows]) for cell in cells}

    @property
    def labelled(self) -> dict[str, Array]:
        """The rows of each domain, or nothing if the sample is not split."""
        return {label: rows for label, rows in self.members.items() if label}

    @cached_property
    def lone(self) -> list[str]:
        """The labels of the domains that are one row, or lie in one PSU."""
        return [label for label, rows in self.labelled.items() if self.sample.is_one_unit(rows)]

    def rows(
        self,
        name: str,
        term: str,
        constant: Sequence[bool] | Array | None = None,
        is_level: bool = False,
    ) -> list[Row]:
        """Return the label of one estimate in each domain.

        `constant` marks the domains in which the sample shows no variation. With `is_level`, the
        estimate is a level's, and is zero in an imputation that lacks the level.
        """
        lone = set(self.lone)
        is_census = self.sample.survey.is_census
        rows = []
        for k, label in enumerate(self.members):
            row = Row(name, label, term, tested=False, zero_if_absent=is_level)
            if constant is not None and constant[k] and not is_census:
                row = row._replace(variance="zero")
            rows.append(row._replace(variance="unmeasured") if label in lone else row)
        return rows

    @property
    def notices(self) -> list[Notice]:
        """The warnings of lone domains, and of arithmetic that may have been meant as a list."""
        notices = [lone_units(self.lone, "it has no standard error")] if self.lone else []
        outcomes = self.sample.formula.outcomes
        products = [variable.label for variable in outcomes if _looks_like_terms(variable)]
        if products:
            cause = "{products} was read as arithmetic, where R would describe each column."
            notices.append(
                warning(cause, "List columns with +, or wrap arithmetic in I().", products=products)
            )
        return notices


def _looks_like_terms(variable: Variable) -> bool:
    """Return whether the variable is like a * b or a / b, which R would read as model terms."""
    node = variable.node
    is_product = isinstance(node, Chain) and {symbol for symbol, _ in node.links} <= {"*", "/"}
    return is_product and len(variable.columns) > 1
