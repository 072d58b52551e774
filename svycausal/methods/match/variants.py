"""The paper's seven estimators side by side (its Tables 2 and 3)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import SvyCausalError, SvyCausalWarning
from svycausal.methods.match.method import MatchResult, svy_match
from svycausal.parallel import progress
from svycausal.results.report import Printable, Report
from svycausal.results.table import Cell, Table

_SCORES = {"UPS": "unweighted", "CPS": "covariate", "WPS": "weighted"}
_KEY = (
    "UPS, CPS, WPS: the score is unweighted, has the survey weight as a covariate, or is weighted. "
    "OW, WT: matches keep their own weights, or take their focal row's. Naive ignores the design, "
    "so its balance is the sample's and not the population's."
)


@dataclass(frozen=True, eq=False, repr=False)
class MatchVariants(Printable):
    """Seven ways to use the survey weights in matching."""

    _unadjusted: dict[str, MatchResult]
    _adjusted: dict[str, MatchResult]

    @property
    def unadjusted(self) -> dict[str, MatchResult]:
        """The results without covariates in the outcome model, by the paper's names."""
        return dict(self._unadjusted)

    @property
    def adjusted(self) -> dict[str, MatchResult]:
        return dict(self._adjusted)

    def balance(self) -> Report:
        """Each covariate's standardised difference after each kind of matching."""
        columns = {name: r.balance().to_frame()["smd_after"] for name, r in self._adjusted.items()}
        frame = pd.concat(columns, axis=1).rename_axis(None)
        return Report(
            "", (Table.of("Standardised mean differences after matching", frame, "ratio"),)
        )

    def _report(self) -> Report:
        last, tables = self._adjusted["WPS WT"], []
        for outcome in last.coef().index:
            frames = {
                kind: pd.DataFrame({name: r.tidy().loc[outcome] for name, r in results.items()}).T
                for kind, results in (
                    ("unadjusted", self._unadjusted),
                    ("adjusted", self._adjusted),
                )
            }
            rows = tuple(
                (
                    name,
                    tuple(
                        Cell(f.loc[name, column], se=f.se[name])
                        for f in frames.values()
                        for column in ("estimate", "lower", "upper")
                    ),
                )
                for name in self._adjusted
            )
            headers = ("Unadjusted", "2.5 %", "97.5 %", "Adjusted", "2.5 %", "97.5 %")
            tables.append(Table(f"Effect on {outcome}", headers, rows, pd.concat(frames, axis=1)))
        facts = tuple(
            fact
            for fact in last._header.facts
            if fact[0] in ("Formula", "Contrast", "Effect", "Design")
        )
        warned = [
            f"{name}: {note}"
            for name, r in self._adjusted.items()
            for note in r._header.notes
            if note.startswith("Warning") and "Balance" not in note
        ]
        tables += self.balance()._tables
        return replace(
            last._report(),
            _title="Seven matching estimators",
            _tables=tuple(tables),
            _facts=facts,
            _notes=(_KEY, *warned),
        )


def svy_match_variants(formula: str, design: SurveyDesign, **options: Any) -> MatchVariants:
    """Run the seven estimators of Lenis et al. (2019), each with and without adjustment.

    `options` go to `svy_match`, except `ps_weights` and `transfer`, which vary here.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_match_variants
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> list(svy_match_variants("lwage ~ black | educ + south", design).adjusted)
    ['Naive', 'UPS OW', 'UPS WT', 'CPS OW', 'CPS WT', 'WPS OW', 'WPS WT']
    """
    survey_of(design)
    if varied := {"ps_weights", "transfer", "scores"} & set(options):
        raise SvyCausalError(
            f"svy_match_variants sets {varied.pop()}= itself. Use svy_match to fix it."
        )
    variants: dict[str, tuple[SurveyDesign, dict[str, Any]]] = {"Naive": (design.unweighted(), {})}
    for score, ps_weights in _SCORES.items():
        for weights, transfer in (("OW", False), ("WT", True)):
            variants[f"{score} {weights}"] = (
                design,
                {"ps_weights": ps_weights, "transfer": transfer},
            )
    unadjusted, adjusted = {}, {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SvyCausalWarning)  # the report repeats them, once each
        for name, (rows, chosen) in progress(variants.items(), "estimators"):
            unadjusted[name] = svy_match(formula, rows, **{**options, "adjust": False}, **chosen)
            adjusted[name] = svy_match(formula, rows, **options, **chosen)
    return MatchVariants(unadjusted, adjusted)
