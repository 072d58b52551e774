"""Average marginal effects."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svycausal.analysis.estimator import Fitted
from svycausal.errors import SvyCausalError, listing
from svycausal.formula.model import build_model
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, term_label
from svycausal.formula.values import Basis, Factor, Value, as_numbers, is_missing, level_label
from svycausal.inference.inference import Row
from svycausal.methods.regression.derivatives import Curve
from svycausal.methods.regression.margins import Averages, Counterfactuals, LabelledAverages
from svycausal.methods.regression.predict import offset_of
from svycausal.methods.regression.predictors import Predictor
from svycausal.methods.regression.settings import setting_name
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.matrix import ModelMatrix


def marginal_effects(version: Counterfactuals, names: Names | None) -> Fitted:
    """Compare each level of a factor with its base, and give a number its mean derivative."""
    if names is None:
        terms = version.sample.formula.covariates.terms
        modelled = {name for term in terms for variable in term for name in variable.columns}
        columns = [name for name in version.frame if name in modelled]
    else:
        columns = version.columns_named(names)
    effects = []
    for name in columns:
        if version.is_categorical(name):
            levels = version.values_of(name)
            if len(levels) > 1:
                effects.append(_against_the_base(version, name, levels))
        else:
            effects.append(
                LabelledAverages([Row(name, term=name)], _mean_derivative(version, name))
            )
    if not effects:
        raise SvyCausalError(
            "The model has no covariate that varies, so it has no marginal effect."
        )
    return version.fitted(effects)


def _against_the_base(
    version: Counterfactuals, name: str, levels: list[Hashable]
) -> LabelledAverages:
    """Return the mean prediction with everyone at each later level, less that at the first."""
    is_dummy = not isinstance(version.column(name), Factor) and levels == [0, 1]
    if is_dummy:
        rows = [Row(name, term=name)]
    else:
        rows = [Row(setting_name({name: level}), term=name) for level in levels[1:]]
    means = version.means([{name: version.constant(name, level)} for level in levels])
    identity = np.eye(len(levels))
    return LabelledAverages(rows, means.combined(identity[1:] - identity[0]))


class _ProductRuleTerm(NamedTuple):
    """What one variable adds to the derivative of the model matrix."""

    matrix: ModelMatrix  # the model matrix, with the variable's derivative in its place
    mask: Array  # of the columns whose terms hold the variable


@dataclass(frozen=True, eq=False)
class ModelDerivative:
    """The derivative of the model matrix and of the offset in one column of the data.

    By the product rule, each variable that uses the column adds a term.
    """

    summands: list[_ProductRuleTerm]
    offset: Array

    @classmethod
    def of(cls, version: Counterfactuals, name: str) -> ModelDerivative:
        """Differentiate the model in the column `name`."""
        sample = version.sample
        terms = sample.formula.covariates
        summands = []
        offset = np.zeros(len(sample))
        for variable, derivative in _derivatives(version, name).items():
            if variable in terms.offsets:
                offset += as_numbers(derivative, variable.label)
            if labels := [term_label(term) for term in terms.terms if variable in term]:
                model = build_model(terms, {**sample.values, variable: derivative}, len(sample))
                summands.append(_ProductRuleTerm(model.matrix, np.isin(model.terms, labels)))
        return cls(summands, offset)

    def dot(self, coef: Array) -> Array:
        """Return the derivative of each row's x'b."""
        products = (matrix.dot(coef * mask) for matrix, mask in self.summands)
        return sum(products, np.zeros(len(self.offset)))

    def tdot(self, weights: Array) -> Array | float:
        """Return the weighted total of the derivative of each of the model's columns."""
        return sum(matrix.tdot(weights) * mask for matrix, mask in self.summands)


def _mean_derivative(version: Counterfactuals, name: str) -> Averages:
    """Return the mean derivative of the prediction in one column."""
    sample = version.sample
    terms = sample.formula.covariates
    model = sample.model(terms)
    derivative = ModelDerivative.of(version, name)
    column = version.column(name)
    assert isinstance(column, np.ndarray)
    sd = np.nanstd(column)
    change_per_sd = np.zeros(len(model.names)) + derivative.tdot(version.shares) * sd
    version.refuse_aliased(model, change_per_sd, [name])
    affected = version.shares * version.fit.moved_rows(derivative)
    doubtful = version.doubtful_rows(model, offset_of(terms, sample.values))

    def estimate(fit: Predictor, weights: Array) -> Estimate:
        return fit.mean_derivatives(derivative, weights)

    return Averages(
        estimate(version.fit, sample.weights),
        estimate,
        doubtful @ affected > affected.sum() / 2,
        version.fit.magnitude / sd,
    )


def _derivatives(version: Counterfactuals, name: str) -> dict[Variable, Value]:
    """Return the derivative of each variable that uses the column. Refuse one that has none."""
    sample = version.sample
    column = version.column(name)
    assert isinstance(column, np.ndarray)
    curves = {
        variable: Curve(variable, version.frame, name, column, sample.states)
        for variable in sample.formula.covariates.variables
        if name in variable.columns
    }
    stepped = [
        variable.label
        for variable, curve in curves.items()
        if variable.is_condition or isinstance(sample.values[variable], Factor) or curve.jumps()
    ]
    if stepped:
        raise SvyCausalError(
            f"{name} enters the model in steps, through {listing(stepped)}, so it has no "
            f"derivative. {_margins_advice(name, column)}"
        )
    derivatives: dict[Variable, Value] = {}
    for variable, curve in curves.items():
        slopes = curve.derivative()
        is_basis = isinstance(sample.values[variable], Basis)
        derivatives[variable] = Basis(slopes) if is_basis else slopes[:, 0]
        undefined = is_missing(derivatives[variable])
        if undefined.any():
            raise SvyCausalError(
                f"{variable.label} has no derivative at {name} = "
                f"{level_label(column[undefined][0])}. {_margins_advice(name, column)}"
            )
    return derivatives


def _margins_advice(name: str, column: Array) -> str:
    """Suggest a call of margins() at a low, a middle and a high value of the column."""
    distinct = np.unique(column[~np.isnan(column)])
    points = np.unique(np.quantile(distinct, [0.1, 0.5, 0.9], method="nearest"))
    written = name if name.replace(".", "_").isidentifier() else f"`{name}`"
    listed = ", ".join(map(level_label, points))
    return f"Compare its margins, with margins({written!r}, at=[{listed}])."
