"""Average marginal effects."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from svycausal.analysis.estimator import Fitted
from svycausal.errors import SvyCausalError, listing
from svycausal.formula.model import build_model
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, term_label
from svycausal.formula.values import Basis, Factor, Value, as_numbers, is_missing, level_label
from svycausal.inference.inference import Row
from svycausal.methods.regression.derivatives import Curve
from svycausal.methods.regression.margins import Averages, Counterfactuals, setting_name
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean
from svycausal.numerics.glm import Fit
from svycausal.numerics.matrix import ModelMatrix


def marginal_effects(version: Counterfactuals, names: Names | None) -> Fitted:
    """Each level is compared with the base, and a number gets the mean derivative."""
    terms = version.sample.formula.covariates.terms
    modelled = {name for term in terms for variable in term for name in variable.columns}
    columns = [name for name in version.frame if name in modelled]
    parts = []
    for name in columns if names is None else version.columns_named(names):
        if not version.is_categorical(name):
            parts.append(([Row(name, term=name)], _mean_derivative(version, name)))
        elif len(levels := version.values_of(name)) > 1:
            parts.append(_against_the_base(version, name, levels))
    if not parts:
        raise SvyCausalError(
            "The model has no covariate that varies, so it has no marginal effect."
        )
    return version.fitted(parts)


def _against_the_base(
    version: Counterfactuals, name: str, levels: list[Hashable]
) -> tuple[list[Row], Averages]:
    is_dummy = not isinstance(version.column(name), Factor) and levels == [0, 1]
    rows = [Row(name if is_dummy else setting_name({name: x}), term=name) for x in levels[1:]]
    means = version.means([{name: version.constant(name, level)} for level in levels])
    identity = np.eye(len(levels))
    return rows, means.combined(identity[1:] - identity[0])


@dataclass(frozen=True, eq=False)
class ModelDerivative:
    """This is the derivative in one column of the model matrix and of the offset.

    By the product rule, each variable that uses the column adds a part: the model matrix with the
    variable's derivative in its place, and the mask of the columns whose terms hold it.
    """

    parts: list[tuple[ModelMatrix, Array]]
    offset: Array

    @classmethod
    def of(cls, version: Counterfactuals, name: str) -> ModelDerivative:
        sample, terms = version.sample, version.sample.formula.covariates
        parts, offset = [], np.zeros(len(sample))
        for variable, derivative in _derivatives(version, name).items():
            if variable in terms.offsets:
                offset += as_numbers(derivative, variable.label)
            if labels := [term_label(term) for term in terms.terms if variable in term]:
                model = build_model(terms, {**sample.values, variable: derivative}, len(sample))
                parts.append((model.matrix, np.isin(model.terms, labels)))
        return cls(parts, offset)

    def dot(self, coef: Array) -> Array:
        """The result is the derivative of each row's linear predictor."""
        return sum((matrix.dot(coef * mask) for matrix, mask in self.parts), self.offset)

    def tdot(self, weights: Array) -> Array | float:
        return sum(matrix.tdot(weights) * mask for matrix, mask in self.parts)


def _mean_derivative(version: Counterfactuals, name: str) -> Averages:
    """The effect is the mean of mu'(eta) d eta / dx, for the linear predictor eta."""
    sample, family = version.sample, version.fit.family
    model, derivative = sample.model(sample.formula.covariates), ModelDerivative.of(version, name)

    def estimate(fit: Fit, weights: Array) -> Estimate:
        shares, index, rise = (
            weights / weights.sum(),
            fit.linear_predictor,
            derivative.dot(fit.coef),
        )
        slopes = family.slope(index)
        gradient = fit.matrix.tdot(shares * family.second_derivative(index) * rise)
        gradient += derivative.tdot(shares * slopes)
        return mean(weights, slopes * rise).plus_influence(fit.estimate().influence @ gradient)

    fit, column = version.fit, version.column(name)
    assert isinstance(column, np.ndarray)
    spread = np.nanstd(column)
    per_sd = np.zeros(len(fit.coef)) + derivative.tdot(fit.weights) * spread
    version.refuse_aliased(model, per_sd, [name])
    affected = fit.weights * (derivative.dot(fit.coef) != 0)
    is_unmeasured = affected @ version.doubtful_rows(model) > affected.sum() / 2
    return Averages(
        estimate(fit, sample.weights),
        estimate,
        np.array([is_unmeasured]),
        np.abs(fit.y).max() / spread,
    )


def _derivatives(version: Counterfactuals, name: str) -> dict[Variable, Value]:
    """Each variable that uses the column gets its derivative, unless it has none."""
    sample, column = version.sample, version.column(name)
    assert isinstance(column, np.ndarray)
    curves = {
        variable: Curve(variable, version.frame, name, column, sample.states)
        for variable in sample.formula.covariates.variables
        if name in variable.columns
    }
    steps = [
        variable.label
        for variable, curve in curves.items()
        if variable.is_condition or isinstance(sample.values[variable], Factor) or curve.jumps()
    ]
    if steps:
        raise SvyCausalError(
            f"{name} enters the model in steps, through {listing(steps)}, so it has no "
            f"derivative. {_use_margins(name, column)}"
        )
    found: dict[Variable, Value] = {}
    for variable, curve in curves.items():
        slopes = curve.derivative()
        found[variable] = (
            Basis(slopes) if isinstance(sample.values[variable], Basis) else slopes[:, 0]
        )
        if (undefined := is_missing(found[variable])).any():
            raise SvyCausalError(
                f"{variable.label} has no derivative at {name} = "
                f"{level_label(column[undefined][0])}. {_use_margins(name, column)}"
            )
    return found


def _use_margins(name: str, column: Array) -> str:
    distinct = np.unique(column[~np.isnan(column)])
    points = np.unique(np.quantile(distinct, [0.1, 0.5, 0.9], method="nearest"))
    written = name if name.replace(".", "_").isidentifier() else f"`{name}`"
    listed = ", ".join(map(level_label, points))
    return f"Compare its margins, with margins({written!r}, at=[{listed}])."
