"""What every method returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, checks_keywords, listing
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.terms import parse_expression, term_labels
from svycausal.numerics.arrays import Array
from svycausal.results import plots
from svycausal.results.inference import Inference, WaldTest, propagate, wald
from svycausal.results.report import Printable, Report
from svycausal.results.table import Table


@dataclass(frozen=True, eq=False)
class Header:
    """What was done to which rows."""

    title: str
    facts: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    nobs: int
    design_df: float
    statistics: Mapping[str, Any]  # for glance()
    variable_labels: Mapping[str, str]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Printable):
    """Estimates with their design-based covariance. Print it for a regression-style table.

    A result cannot be changed. It can be pickled to pass between processes, but a pickle is
    not a storage format: save `tidy()` or a table instead.
    """

    _inference: Inference
    _header: Header
    _tables: tuple[Table, ...]
    _terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict, kw_only=True)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._header.nobs

    @property
    def df(self) -> float:
        """The degrees of freedom of tests and intervals."""
        return self._inference.df

    def coef(self) -> pd.Series:
        return pd.Series(self._inference.estimates, self._inference.index, name="estimate")

    def se(self) -> pd.Series:
        return self._inference.tidy()["se"]

    def pvalue(self) -> pd.Series:
        """Two-sided, against zero, or against one for a ratio."""
        return self._inference.tidy()["p"]

    def vcov(self) -> pd.DataFrame:
        index = self._inference.index
        return pd.DataFrame(self._inference.reported_covariance, index, index)

    @checks_keywords
    def confint(self, level: float = 0.95) -> pd.DataFrame:
        return self._inference.tidy(level)[["lower", "upper"]]

    @checks_keywords
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each estimate: estimate, se, t, p, lower and upper."""
        return self._inference.tidy(level)

    def glance(self) -> pd.DataFrame:
        """One row about the whole analysis."""
        header = self._header
        return pd.DataFrame(
            [{"method": header.title, "nobs": self.nobs, "df": self.df, **header.statistics}]
        )

    def exponentiate(self) -> Result:
        """The estimates as ratios: odds ratios from a logit, or ratios of geometric means.

        Tests and intervals stay on the log scale, as with Stata's ``eform``.
        """
        if self._inference.ratios:
            raise SvyCausalError("The estimates are ratios already.")
        inference = replace(self._inference, ratios=True)
        facts = (*self._header.facts, ("Effect", "exponentiated; tested on the log scale"))
        header = replace(self._header, facts=tuple(dict(facts).items()))
        return Result(
            inference, header, (inference.table(tests=self._is_tested),), _terms=self._terms
        )

    def contrast(self, contrasts: Any) -> Result:
        """Combinations of the estimates, like R's ``svycontrast`` or Stata's ``nlcom``.

        A contrast is a mapping from row to multiplier, a full vector of multipliers, or an
        expression such as ``"explained / gap"``, with unusual names in backticks. Give one, or a
        mapping from names to several. Each is tested against zero, so for ratios such as odds
        ratios, use `exponentiate` on the result.
        """
        several = isinstance(contrasts, Mapping) and not any(
            np.isscalar(c) and not isinstance(c, str) for c in contrasts.values()
        )
        named = (
            contrasts
            if several
            else {contrasts if isinstance(contrasts, str) else "contrast": contrasts}
        )
        if not named:
            raise SvyCausalError("contrast() needs at least one contrast.")
        values, gradients = zip(*(self._combination(each) for each in named.values()))
        covariance = propagate(np.array(gradients), self._inference.reported_covariance)
        inference = Inference(tuple(map(str, named)), np.array(values), covariance, self.df)
        header = replace(
            self._header,
            title=f"Contrast: {self._header.title}",
            notes=("Tests are against zero.", *self._header.notes),
        )
        return Result(inference, header, (inference.table(),))

    def _combination(self, contrast: Any) -> tuple[float, Array]:
        """A contrast's value and gradient."""
        inference = self._inference
        estimates = inference.estimates
        if isinstance(contrast, str):
            variable = parse_expression(contrast, inference.names)
            for name in variable.columns:
                inference.position(name)
            steps = 1e-5 * np.maximum(np.abs(estimates), np.nan_to_num(inference.errors)) + 1e-100
            points = estimates + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
            found = np.asarray(Evaluator(pd.DataFrame(points, columns=inference.names))(variable))
            above, below = found[1:].reshape(2, -1)
            return found[0], (above - below) / (2 * steps)
        weights = np.zeros(len(estimates))
        if isinstance(contrast, Mapping | pd.Series):
            for name, multiplier in contrast.items():
                weights[inference.position(name)] = multiplier
        elif np.shape(contrast) == weights.shape:
            weights[:] = contrast
        else:
            raise SvyCausalError(
                f"A contrast needs a multiplier for each of {listing(inference.names)}."
            )
        return weights[weights != 0] @ estimates[weights != 0], weights

    @checks_keywords
    def wald_test(self, terms: Any = None, *, value: Any = None, method: str = "F") -> WaldTest:
        """Test several estimates at once, like R's ``regTermTest`` or Stata's ``test``.

        Parameters
        ----------
        terms : str, list of str, mapping or matrix, optional
            Rows or formula terms, as ``"race"`` or ``"~race + educ"``; one restriction, as
            ``{"a": 1, "b": -1}``; or a matrix with one in each row. By default, every row but
            the intercept.
        value : float or array, optional
            What they equal under the null hypothesis: by default 0, or 1 for ratios. Ratios are
            tested on the log scale, so there multipliers act as powers.
        method : {"F", "adjusted", "chisq"}
            "F" is R's, on `df`. "adjusted" is Korn and Graubard's and Stata's, on the design's
            degrees of freedom; it holds its level better when those are few.
        """
        inference, (matrix, subject) = self._inference, self._restrictions(terms)
        null = float(inference.ratios) if value is None else value
        if (
            not len(matrix)
            or matrix.shape[1] != len(inference.names)
            or np.size(null) not in (1, len(matrix))
        ):
            raise SvyCausalError(
                f"A test needs at least one restriction on {listing(inference.names)}, and one "
                "value for all of them or for each."
            )
        if inference.ratios and np.min(null) <= 0:
            raise SvyCausalError("The value of a ratio must be positive. No effect is value=1.")
        df = self._header.design_df if str(method).lower() == "adjusted" else self.df
        gaps = matrix @ np.nan_to_num(inference.values) - (
            np.log(null) if inference.ratios else null
        )
        shown = listing(f"{each:g}" for each in np.atleast_1d(null))
        return wald(
            f"{subject} = {shown}", gaps, propagate(matrix, inference.covariance), df, method
        )

    def _restrictions(self, terms: Any) -> tuple[Array, str]:
        inference = self._inference
        if isinstance(terms, Mapping | pd.Series):
            return self._combination(terms)[1][None, :], "the contrast"
        if terms is None:
            names = [name for name in inference.names if name.rpartition(":")[2] != "Intercept"]
        elif isinstance(terms, str) or (
            np.iterable(terms) and all(isinstance(t, str) for t in terms)
        ):
            names = self._rows_of(terms)
        else:
            return np.atleast_2d(np.asarray(terms, dtype=float)), "the restrictions"
        return np.eye(len(inference.names))[[inference.position(name) for name in names]], listing(
            names, 6
        )

    def _rows_of(self, terms: Iterable[str]) -> list[str]:
        def key(term: str) -> frozenset[str]:
            return frozenset(term.replace(" ", "").split(":"))

        if isinstance(terms, str):
            whole = terms in self._inference.names or terms in self._terms
            listed = [part.strip() for part in terms.lstrip("~ ").split("+")]
            is_rows = whole or set(listed) & set(self._inference.names) - set(self._terms)
            terms = [terms] if whole else listed if is_rows else term_labels(terms)
        by_term = {key(term): rows for term, rows in self._terms.items()}
        return list(dict.fromkeys(row for term in terms for row in by_term.get(key(term), [term])))

    @checks_keywords
    def plot(self, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the estimates with their intervals, and return the matplotlib axes."""
        frame = self.tidy(level)
        shown = frame.drop(index="Intercept", errors="ignore") if len(frame) > 1 else frame
        null = float(self._inference.ratios) if self._is_tested else None
        return plots.intervals(shown, self._header.title, level, null, ax)

    def _for_table(self) -> pd.DataFrame:
        """This result's column of `svy_table`. Means and totals get no stars."""
        frame = self.tidy().drop(columns="t")
        return frame if self._is_tested else frame.assign(p=np.nan)

    @property
    def _is_tested(self) -> bool:
        return any(table.has_stars for table in self._tables)

    def _report(self) -> Report:
        header = self._header
        return Report(
            header.title, self._tables, header.facts, header.notes, header.variable_labels
        )
