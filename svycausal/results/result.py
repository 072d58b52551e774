"""What every method returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from svycausal.display.labels import Codebook, Label, Labels
from svycausal.display.report import Printable, Report, styled
from svycausal.display.table import Table
from svycausal.errors import SvyCausalError, checks_keywords, listing, note, suggestion, warning
from svycausal.inference.contrasts import contrasts_of, restrictions, rows_named
from svycausal.inference.inference import Inference
from svycausal.inference.wald import WaldMethod, WaldTest
from svycausal.numerics.arrays import Array
from svycausal.results.estimates import estimates_table, label_of, plot_estimates
from svycausal.results.record import Facts, Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", bound="Result")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Printable):
    """Estimates with their design-based covariance. Print it for a regression-style table.

    A result cannot be changed. It can be pickled to pass between processes, but a pickle is
    not a storage format: save `tidy()` or a table instead.
    """

    _inference: Inference
    _record: Record
    _others: Mapping[str, Inference] = field(default_factory=dict)  # such as adjusted means
    _details: Any = None  # the method's own record
    _versions: tuple[Any, ...] = ()  # of a pooled result: this kind of result, for each version
    _source: Result | None = None  # what a derived result comes from
    _changed_facts: Facts = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.nobs

    @property
    def df(self) -> float:
        """The degrees of freedom of tests and intervals. Where rows differ, `tidy()` has each."""
        return self._inference.overall_df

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
        """One row for each estimate: estimate, se, t, p, lower and upper.

        Subgroups add `df`. Imputations add that and `fmi`, the fraction of missing information.
        """
        return self._inference.tidy(level)

    def glance(self) -> pd.DataFrame:
        """One row about the whole analysis."""
        record = self._record
        row = {
            "method": record.title,
            "nobs": self.nobs,
            "df": self.df,
            "population": float(np.mean([count.population for count in record.counts])),
            "dropped": round(np.mean([sum(count.dropped.values()) for count in record.counts])),
        }
        return pd.DataFrame([{**row, **record.statistics}])

    def exponentiate(self) -> Result:
        """The estimates as ratios: odds ratios from a logit, or ratios of geometric means.

        Tests and intervals stay on the log scale, as with Stata's ``eform``.
        """
        inference = self._inference
        if inference.ratios.any():
            raise SvyCausalError("The estimates are ratios already.")
        name, record = self._ratio_name or "not a ratio", self._record
        if not self._ratio_name:
            notice = warning(
                "These estimates are not natural logs, so their exponentials are not ratios of "
                "risks, odds, rates or means.",
                "Form a ratio with contrast(), or fit a model that estimates one, as with "
                "effect='risk_ratio' in svy_ipw.",
            )
            notice.emit()
            record = replace(record, notices=(*record.notices, notice))
        measure = self._ratio_name or "exponential"
        ratios = inference.relabelled(
            row._replace(ratio=True, measure=measure) for row in inference.rows
        )
        effect = [f"exponentiated ({name})", "tested on the log scale"]
        return self._derived(ratios, record, Effect=effect)

    def contrast(self, contrasts: Any) -> Result:
        """Combinations of the estimates, like R's ``svycontrast`` or Stata's ``nlcom``.

        A contrast is a mapping from row to multiplier, a full vector of multipliers, or an
        expression in the rows' names, such as ``"explained:educ / gap"``. Give one, or a mapping
        from names to several. A replicate design evaluates it on each replicate. Each is tested
        against zero, so for ratios such as odds ratios, use `exponentiate` on the result.
        """
        several = isinstance(contrasts, Mapping) and not any(
            np.isscalar(c) and not isinstance(c, str) for c in contrasts.values()
        )
        name = contrasts if isinstance(contrasts, str) else "contrast"
        named = contrasts if several else {name: contrasts}
        if not named:
            raise SvyCausalError("contrast() needs at least one contrast.")
        takes_logs = any(isinstance(each, str) and "log(" in each for each in named.values())
        record = replace(
            self._record,
            may_be_logs=takes_logs or (bool(self._ratio_name) and not self._inference.ratios.any()),
            title=f"Contrast: {self._record.title}",
            notices=(note("Tests are against zero."), *self._record.notices),
        )
        effect = self._facts().get("Effect", [])[:1]  # what the rows were, but not their scale
        effect = [f"contrasts of the estimates ({each})" for each in effect if each]
        return self._derived(contrasts_of(self._inference, named), record, Effect=effect)

    @checks_keywords
    def wald_test(
        self, terms: Any = None, *, value: Any = None, method: WaldMethod = "F"
    ) -> WaldTest:
        """Test several estimates at once, like R's ``regTermTest`` or Stata's ``test``.

        Parameters
        ----------
        terms : str, list of str, mapping or matrix, optional
            Rows or formula terms, as ``"race"`` or ``"~race * educ"``; one restriction, as
            ``{"a": 1, "b": -1}``; or a matrix with one in each row. By default, every row but
            the intercept and a decomposition's group means.
        value : float or array, optional
            What they equal under the null hypothesis: by default 0, or 1 for ratios. Ratios are
            tested on the log scale, so there multipliers act as powers.
        method : {"F", "adjusted", "chisq"}
            "F" is R's, on `df`. "adjusted" is Korn and Graubard's and Stata's, on the design's
            degrees of freedom; it holds its level better when those are few.
        """
        inference = self._inference
        matrix, subject = restrictions(inference, terms)
        if (
            not len(matrix)
            or matrix.shape[1] != len(inference)
            or np.size(value) not in (1, len(matrix))
        ):
            raise SvyCausalError(
                f"A test needs at least one restriction on {listing(inference.labels)}, and one "
                "value for all of them or for each."
            )
        ratios = self._are_ratios(matrix)
        null = np.asarray(ratios if value is None else value, dtype=float)
        if (ratios & (null <= 0)).any():
            raise SvyCausalError("The value of a ratio must be positive. No effect is value=1.")
        shown = listing(f"{each:g}" for each in (null.ravel() if np.ptp(null) else null.flat[:1]))
        null = np.where(ratios, np.log(np.where(ratios, null, 1)), null)
        return inference.test(f"{subject} = {shown}", matrix, null, method)

    def _are_ratios(self, matrix: Array) -> Array:
        ratios = self._inference.ratios
        on_logs, on_levels = (np.any(matrix[:, mask], axis=1) for mask in (ratios, ~ratios))
        if (on_logs & on_levels).any():
            raise SvyCausalError("A test cannot mix ratios with differences. Use contrast().")
        return np.asarray(on_logs)

    @checks_keywords
    def heterogeneity(self, term: str | Sequence[str] | None = None) -> WaldTest:
        """Korn and Graubard's F test that the subgroups of `by=` have equal estimates.

        Parameters
        ----------
        term : str or list of str, optional
            Where each subgroup has several rows: the row, outcome or formula term to compare.
            Ratios are compared on the log scale.
        """
        inference = self._inference
        if not inference.has_subgroups:
            raise SvyCausalError("The result has no subgroups. Ask for them with by=.")
        within = list({row.name: row._replace(subgroup="") for row in inference.rows}.values())
        known = [row.name for row in within]
        if term is None and len(known) > 1:
            raise SvyCausalError(f"Choose the row to compare with term=: {listing(known)}.")
        names, blocks = known if term is None else rows_named(within, term), []
        for name in names:
            if name not in known:
                raise SvyCausalError(
                    f"The subgroups have no row {name!r}. {suggestion(name, known)}"
                )
            at = [k for k, row in enumerate(inference.rows) if row.name == name]
            at = [k for k in at if inference.se[k] > 0] or at
            if len(at) < 2:
                raise SvyCausalError(f"Fewer than two subgroups have {name} with a variance.")
            picked = np.eye(len(inference))[at]
            blocks.append(picked - picked.mean(axis=0))
        matrix = np.vstack(blocks)
        self._are_ratios(matrix)
        subgroups = {
            row.subgroup for row, used in zip(inference.rows, np.abs(matrix).sum(axis=0)) if used
        }
        return inference.test(f"{listing(names, 6)} is equal in {len(subgroups)} subgroups", matrix)

    @checks_keywords
    def plot(self, *, level: float = 0.95, labels: Labels = None, ax: Axes | None = None) -> Axes:
        """Draw the estimates with their intervals, and return the matplotlib axes.

        Parameters
        ----------
        level : float
            Of the intervals.
        labels : mapping or True, optional
            The text to show for a row, a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure.
        """
        return self._labelled(self._plot_estimates(level, ax), labels)

    def _plot_estimates(self, level: float, ax: Axes | None) -> Axes:
        shown = self._inference
        if any(row.name != "Intercept" for row in shown.rows):
            shown = shown.where(lambda row: row.name != "Intercept")
        return plot_estimates(shown, self._record.title, level, ax)

    @property
    def _codebook(self) -> Codebook:
        return self._record.codebook

    @property
    def _ratio_name(self) -> str:
        """What the estimates become when exponentiated, or nothing if they are not logs."""
        return "ratio" if self._record.may_be_logs else ""

    def _derived(
        self, inference: Inference, record: Record | None = None, **facts: list[str]
    ) -> Result:
        return Result(
            _inference=inference, _record=record or self._record, _source=self, _changed_facts=facts
        )

    def _for_table(self) -> pd.DataFrame:
        """This result's column of `svy_table`. Means and totals get no stars."""
        frame = self.tidy().drop(columns="t")
        return frame.assign(p=frame["p"].where([row.tested for row in self._inference.rows]))

    def _panels(self) -> dict[str, tuple[pd.DataFrame, dict[str, Label]]]:
        """That column with its rows' labels; or several by subheading, as for quantiles."""
        return {"": (self._for_table(), {row.label: label_of(row) for row in self._inference.rows})}

    def _contrasts(self) -> dict[str, tuple[str, ...]]:
        """For each row that sets two groups apart: the outcome, the variable and its two levels."""
        is_same = (
            self._source is not None and self._source._inference.labels == self._inference.labels
        )
        return self._source._contrasts() if self._source and is_same else {}

    @property
    def _each(self: R) -> tuple[R, ...]:
        return self._versions or (self,)

    def _facts(self) -> Facts:
        """What the versions disagree on is given for the first, and says so."""
        each = [version._describe() for version in self._versions]
        return {
            key: [
                clause + " (first imputation)" * _is_first_alone(key, clause, each)
                for clause in clauses
            ]
            for key, clauses in self._describe().items()
        }

    def _describe(self) -> Facts:
        """The header's lines on the method, which each kind of result words from its details."""
        return {**(self._source._facts() if self._source else {}), **self._changed_facts}

    def _tables(self) -> list[Table]:
        return [estimates_table(self._inference)]

    def _report(self) -> Report:
        record, by_design = self._record, self._inference.versions[0].deviations is not None
        dfs = self._inference.df if len(self._inference) else np.array([self.df])
        return Report(
            _title=record.title,
            _tables=tuple(self._tables()),
            _facts=record.header(self._facts(), dfs, by_design),
            _notes=tuple(record.printed_notices),
            _style=styled(record.codebook),
        )


def _is_first_alone(key: str, clause: str, each: Sequence[Facts]) -> bool:
    holds = [clause in facts.get(key, ()) for facts in each]
    return bool(clause and holds and holds[0]) and not all(holds)
