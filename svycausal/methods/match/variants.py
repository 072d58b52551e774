"""The paper's seven estimators side by side (its Tables 2 and 3)."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from svycausal.analysis.pipeline import analyse
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.display.report import Printable, Report, styled
from svycausal.display.table import Cell, Table
from svycausal.effects.balance.table import POOR_BALANCE
from svycausal.errors import Notice, SvyCausalError, UnknownArgumentError, suggestion
from svycausal.inference.inference import Row
from svycausal.methods.match.method import MatchResult, matching_estimator, svy_match
from svycausal.parallel import progress
from svycausal.results.record import gather_notices

_SCORES = {"UPS": "unweighted", "CPS": "covariate", "WPS": "weighted"}
_KEY = (
    "UPS, CPS, WPS: the score is unweighted, has the survey weight as a covariate, or is weighted. "
    "OW, WT: matches keep their own weights, or take their focal row's. Naive ignores the design, "
    "so its balance is the sample's and not the population's."
)


@dataclass(frozen=True, eq=False, repr=False)
class MatchVariants(Printable):
    """Seven ways to use the survey weights in matching.

    `to_frame()` has a row for each variant. Several outcomes add the index level "term", and `by=`
    adds "subgroup" and "term".
    """

    _unadjusted: dict[str, MatchResult]
    _adjusted: dict[str, MatchResult]

    @property
    def unadjusted(self) -> dict[str, MatchResult]:
        """The results without covariates in the outcome model, by the paper's names."""
        return dict(self._unadjusted)

    @property
    def adjusted(self) -> dict[str, MatchResult]:
        """The results with covariates in the outcome model, by the paper's names."""
        return dict(self._adjusted)

    def balance(self) -> Report:
        """Each covariate's standardised difference after each kind of matching."""
        columns = {
            name: result.balance().to_frame()["smd_after"]
            for name, result in self._adjusted.items()
        }
        frame = pd.concat(columns, axis=1)
        if frame.index.nlevels == 1:
            shown = frame = frame.rename_axis(None)
        else:
            shown = frame.set_axis([f"{subgroup}: {name}" for subgroup, name in frame.index])
        table = Table.of("Standardised mean differences after matching", shown, "ratio")
        style = styled(self._adjusted["WPS WT"]._codebook)
        return Report(_title="", _tables=(replace(table, frame=frame),), _style=style)

    @property
    def _warnings(self) -> list[Notice]:
        """The variants' warnings, less those on poor balance, which has its own table."""
        by_variant = {
            name: [
                notice
                for notice in result._record.notices
                if notice.level != "note" and notice.cause != POOR_BALANCE
            ]
            for name, result in self._adjusted.items()
        }
        return gather_notices(by_variant, "In every variant")

    def _effects_on(self, outcome: str) -> Table:
        """Return each variant's effect and interval, without and with adjustment."""
        frames = {}
        for kind, results in (("unadjusted", self._unadjusted), ("adjusted", self._adjusted)):
            # A subgroup that one variant could not estimate has no row there.
            effects = [result.tidy().reindex([outcome]) for result in results.values()]
            frames[kind] = pd.concat(effects).set_axis(list(results))
        rows = []
        for name in self._adjusted:
            cells = [
                Cell(frame.loc[name, column], se=frame.loc[name, "se"])
                for frame in frames.values()
                for column in ("estimate", "lower", "upper")
            ]
            rows.append((name, tuple(cells)))
        headers = ("Unadjusted", "2.5 %", "97.5 %", "Adjusted", "2.5 %", "97.5 %")
        return Table(f"Effect on {outcome}", headers, tuple(rows), pd.concat(frames, axis=1))

    def _tables_of_effects(self) -> list[Table]:
        """Return a table for each outcome in each subgroup.

        `to_frame()` reads the first table, so that one's frame holds the numbers of them all.
        """
        effects: dict[str, Row] = {}
        for result in (self._adjusted["WPS WT"], *self._adjusted.values()):
            effects |= {row.label: row for row in result._inference.rows}
        tables = [self._effects_on(label) for label in effects]
        rows = effects.values()
        keys: list[str] | list[tuple[str, str]]
        if any(row.subgroup for row in rows):
            keys = [(row.subgroup, row.name) for row in rows]
            names = ["subgroup", "term", "variant"]
        elif len(rows) > 1:
            keys = [row.name for row in rows]
            names = ["term", "variant"]
        else:
            return tables
        frame = pd.concat([table.frame for table in tables], keys=keys, names=names)
        return [replace(tables[0], frame=frame), *tables[1:]]

    def _report(self) -> Report:
        last = self._adjusted["WPS WT"]
        tables = self._tables_of_effects()
        facts = tuple(
            (heading, text)
            for heading, text in last._report()._facts
            if heading in ("Formula", "Contrast", "Effect", "Design")
        )
        tables += self.balance()._tables
        return replace(
            last._report(),
            _title="Seven matching estimators",
            _tables=tuple(tables),
            _facts=facts,
            _notes=(_KEY, *self._warnings),
        )


def svy_match_variants(formula: str, design: SurveyDesign, **options: Any) -> MatchVariants:
    """Run the seven estimators of Lenis et al. (2019), each with and without adjustment.

    One ignores the design. The others cross three score models (unweighted, UPS; with the weight
    as a covariate, CPS; weighted, WPS) with the controls' own weights (OW) or weight transfer (WT).

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``.
    design : SurveyDesign
        The survey, or a subset of it.
    **options
        Passed to `svy_match`, except `ps_weights` and `transfer`, which vary here. With `by`, a
        variable or a list of them, all seven are run in each subgroup.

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
    options = _with_defaults(options)
    n_jobs = options.pop("n_jobs")
    by = options.pop("by")

    def fit(variant: _Variant, **changes: bool) -> MatchResult:
        chosen = options | variant.options | changes
        estimator = matching_estimator(formula, variant.design, **chosen)
        return analyse(estimator, variant.design, MatchResult, n_jobs, by)

    unadjusted = {}
    adjusted = {}
    for name, variant in progress(_variants(design).items(), "estimators"):
        unadjusted[name] = fit(variant, adjust=False)
        adjusted[name] = fit(variant)
    results = MatchVariants(unadjusted, adjusted)
    for notice in results._warnings:
        notice.emit()
    return results


class _Variant(NamedTuple):
    """The design that one estimator uses, and the options of `svy_match` that define it."""

    design: SurveyDesign
    options: dict[str, str | bool]


def _variants(design: SurveyDesign) -> dict[str, _Variant]:
    """Return the seven estimators by the paper's names."""
    variants = {"Naive": _Variant(design.unweighted(), {})}
    for score, ps_weights in _SCORES.items():
        for weights, transfer in (("OW", False), ("WT", True)):
            options: dict[str, str | bool] = {"ps_weights": ps_weights, "transfer": transfer}
            variants[f"{score} {weights}"] = _Variant(design, options)
    return variants


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Return the user's options with `svy_match`'s defaults. Refuse one that it lacks."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(svy_match).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    for name in options:
        if name not in defaults:
            raise UnknownArgumentError(
                f"svy_match_variants() has no argument {name!r}. {suggestion(name, defaults)}"
            )
    return defaults | options
