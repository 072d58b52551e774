"""A model's linear predictor along one variable, against a reference value."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from svycausal.errors import SvyCausalError, listing
from svycausal.formula.terms import Terms
from svycausal.formula.values import Factor
from svycausal.inference.inference import Inference, Row, pool
from svycausal.inference.wald import WaldTest
from svycausal.methods.regression.predict import NewRows
from svycausal.methods.regression.settings import Covariates, Setting, setting_name
from svycausal.numerics.arrays import Array

TESTED_POINTS = 200  # over the range of the data, among which a test chooses the few it needs
NEGLIGIBLE = 1e-8  # beside a column's own length


class Differences(NamedTuple):
    """Some differences of linear predictors: `matrix` @ coefficients + `offsets`."""

    matrix: Array
    offsets: Array


class CurveTests(NamedTuple):
    """The tests that a curve is flat, and that it is straight. A model may allow no second."""

    overall: WaldTest
    nonlinearity: WaldTest | None


@dataclass(frozen=True, eq=False)
class Curve:
    """One fit's linear predictor as a function of the column `name`, less that at `reference`.

    `terms` are the model's, as they were coded.
    """

    covariates: Covariates
    terms: Terms
    coefficients: Inference
    name: str
    reference: Hashable

    def refuse_unset_partners(self, setting: Setting) -> None:
        """Refuse a curve that depends on a column which the settings leave open."""
        frame = self.covariates.frame
        for term in (*self.terms.terms, *((offset,) for offset in self.terms.offsets)):
            columns = [name for variable in term for name in variable.columns if name in frame]
            unset = [name for name in dict.fromkeys(columns) if name not in setting]
            if self.name in columns and unset:
                raise SvyCausalError(
                    f"The effect of {self.name} depends on {listing(unset)}. Set it too, as in "
                    f"margins('{self.name} * {unset[0]}', reference=...), or set it with at=."
                )

    def differences(self, settings: Sequence[Setting]) -> Differences:
        """Return x(setting) - x(setting with the reference), in the columns that were fitted."""
        both = [*settings, *({**setting, self.name: self.reference} for setting in settings)]
        # The other columns cancel, so any one row's values serve for them.
        frame = self.covariates.frame.iloc[[0] * len(both)].reset_index(drop=True)
        for name in settings[0]:
            frame[name] = self.covariates.as_column(name, [setting[name] for setting in both])
        new = NewRows.of(self.covariates.sample, frame, self.terms)
        if len(new.rows) < len(both):
            raise SvyCausalError(
                f"The model is undefined at some values of {listing(settings[0])}. Choose others "
                "with at= and reference=."
            )
        matrix = np.subtract(*np.split(new.model.matrix.toarray(), 2))
        offsets = np.subtract(*np.split(np.broadcast_to(new.offset, len(both)), 2))
        names = list(new.model.names)
        fitted = self.coefficients.labels
        lacking = [name for name in new.model.named(matrix.any(axis=0)) if name not in fitted]
        if lacking:
            raise SvyCausalError(
                f"The curve over {self.name} needs {listing(lacking, 6)}, which the model could "
                "not estimate. Merge levels, or drop the term."
            )
        return Differences(matrix[:, [names.index(name) for name in fitted]], offsets)

    def at(self, settings: Sequence[Setting], *, with_offsets: bool = True) -> Inference:
        """Estimate the curve at these settings. The reference itself is zero, and has no test."""
        matrix, offsets = self.differences(settings)
        rows = [
            Row(setting_name(setting), term=":".join(setting), tested=bool(weights.any()))
            for setting, weights in zip(settings, matrix)
        ]
        return self.coefficients.transformed(
            rows,
            function=lambda values: np.nan_to_num(values) @ matrix.T + offsets * with_offsets,
            jacobian=lambda _: matrix,
        )

    def over_the_data(self) -> list[Hashable]:
        """Return the column's levels, or values that are spread over all of its range."""
        column = self.covariates.column(self.name)
        if isinstance(column, Factor):
            return [column.levels[code] for code in column.used()]
        distinct = np.unique(column[~np.isnan(column)])
        positions = np.linspace(0, len(distinct) - 1, TESTED_POINTS).round().astype(int)
        return distinct[np.unique(positions)].tolist()


def pooled_curve(
    by_imputation: Sequence[Curve], settings: Sequence[Setting], *, with_offsets: bool = True
) -> Inference:
    """Pool the curves' values. Their coefficients need not be comparable, as knots may differ."""
    nests = by_imputation[0].covariates.sample.survey.nests
    return pool([curve.at(settings, with_offsets=with_offsets) for curve in by_imputation], nests)


def curve_tests(by_imputation: Sequence[Curve], others: Setting) -> CurveTests:
    """Test the curve at this setting of the other columns.

    A curve with r coefficients is fixed by its values at r well-chosen points. It is flat if they
    are all zero, and straight if they are proportional to x - reference.
    """
    first = by_imputation[0]
    points = first.over_the_data()
    matrix = first.differences([{**others, first.name: x} for x in points]).matrix
    lengths = np.linalg.norm(matrix, axis=0)
    basis = scipy.linalg.orth(matrix[:, lengths > 0] / lengths[lengths > 0], NEGLIGIBLE)
    rank = basis.shape[1]
    if not rank:
        raise SvyCausalError(f"The model has no coefficient for {first.name} in these rows.")
    *_, pivots = scipy.linalg.qr(basis.T, pivoting=True, mode="economic")
    chosen = pivots[:rank]
    settings = [{**others, first.name: points[k]} for k in chosen]
    values = pooled_curve(by_imputation, settings, with_offsets=False)
    overall = values.test(f"{first.name} has no association", np.eye(rank), method="F")
    if rank == 1 or first.covariates.is_categorical(first.name):
        return CurveTests(overall, None)
    line = np.array(points, dtype=float) - np.array(first.reference, dtype=float)
    line /= np.linalg.norm(line)
    if np.linalg.norm(line - basis @ (basis.T @ line)) > 1e3 * NEGLIGIBLE:
        return CurveTests(overall, None)  # a straight line is not among the model's curves
    bends = scipy.linalg.null_space(line[None, chosen]).T
    return CurveTests(overall, values.test(f"{first.name} is linear", bends, method="F"))
