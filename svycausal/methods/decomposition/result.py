"""The result of a decomposition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from typing_extensions import TypeVar

from svycausal.design.sample import Sample
from svycausal.display import plots
from svycausal.display.labels import Label, Labels
from svycausal.display.table import Table
from svycausal.effects.balance.rule import BALANCE
from svycausal.effects.balance.table import Balance, describe_balance, in_full, pooled_balance
from svycausal.errors import SvyCausalError, checks_keywords, choose
from svycausal.formula.terms import Terms, parse_model
from svycausal.inference.inference import Row, Variance
from svycausal.methods.decomposition.counterfactual import Counterfactual, plot_reweighting
from svycausal.numerics.statistics import DistributionalStatistic
from svycausal.results.estimates import Columns, estimates_table, side_by_side
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit, Panel, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEANS = ("mean_first", "mean_second")
COUNTERFACTUAL = "counterfactual"
NO_GAP = 1e-11  # of the groups' means and the parts, which is rounding error


class Component(NamedTuple):
    """`part` is gap, explained and so on; `block` is empty for the part's total."""

    part: str
    block: str = ""
    statistic: str = ""  # such as q0.1; empty for the mean

    @property
    def name(self) -> str:
        return ":".join(filter(None, (self.statistic, self.part, self.block)))

    @property
    def is_level(self) -> bool:
        return self.part in (*MEANS, COUNTERFACTUAL)

    def row(self, groups: Sequence[str], variance: Variance = "measured") -> Row:
        caption = self.caption(groups)
        return Row(self.name, tested=not self.is_level, variance=variance, caption=caption)

    def caption(self, groups: Sequence[str]) -> tuple[str, ...]:
        part, _, whose = self.part.partition("_")
        words = [self.part.replace("_", " ").capitalize()]
        if whose in ("first", "second"):
            words = [part.capitalize()] * (not self.is_level) + [groups[whose == "second"]]
        return tuple(filter(None, [statistic_title(self.statistic), *words, self.block]))


def statistic_title(name: str) -> str:
    if name.startswith("q"):
        return f"Quantile {name[1:]}"
    return {"sd": "SD"}.get(
        name, name.upper() if name.startswith("p") else name.capitalize()
    ).replace("Below", "Share below ")


@dataclass(frozen=True, eq=False, kw_only=True)
class Decomposed:
    """What a decomposition's result keeps. Each method adds its own."""

    sample: Sample
    labels: tuple[str, ...]  # of the groups
    components: Mapping[str, Component]
    statistics: Sequence[DistributionalStatistic] = ()
    counterfactual: Counterfactual | None = None

    @property
    def quantiles(self) -> dict[str, float]:
        return {each.name: each.shares[0] for each in self.statistics if len(each.shares) == 1}


Details = TypeVar("Details", bound=Decomposed, covariant=True, default=Decomposed)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DecompositionResult(Result[Details]):
    """The gap, its parts, the groups' means and each block's contributions."""

    _FIRST_PLOT: ClassVar[str] = ""

    @property
    def _outcome(self) -> str:
        return str(self._record.statistics["outcome"])

    @property
    def _group_labels(self) -> tuple[str, ...]:
        return self._common(lambda details: details.labels)

    @property
    def _quantiles(self) -> dict[str, float]:
        return self._common(lambda details: details.quantiles)

    @property
    def _is_reweighted(self) -> bool:
        return self._common(lambda details: details.counterfactual is not None)

    @property
    def _ratio_name(self) -> str:
        """A gap in a spread or a share is no log of a ratio, even for a logged outcome."""
        are_centres = self._common(
            lambda details: all(each.name == "mean" or each.shares for each in details.statistics)
        )
        return super()._ratio_name if are_centres else ""

    @cached_property
    def _components(self) -> list[Component]:
        """What each row of the result is."""
        by_label: dict[str, Component] = {}
        for components in self._each(lambda fit: fit.details.components):
            by_label.update(components)
        return [by_label[label] for label in self._inference.labels]

    @checks_keywords
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each estimate: estimate, se, t, p, lower, upper, and percent of the gap."""
        frame, components = self._inference.tidy(level), self._components
        if self._is_exponentiated:  # ratios do not add up to a gap
            return frame
        estimates, statistics = frame["estimate"], [c.statistic for c in components]
        gaps = estimates[[Component("gap", "", name).name for name in statistics]].to_numpy()
        sizes = estimates.abs().groupby(statistics).transform("max").to_numpy()
        meaningful = (np.abs(gaps) > NO_GAP * sizes) & [not c.is_level for c in components]
        return frame.assign(percent=100 * frame["estimate"] / np.where(meaningful, gaps, np.nan))

    @checks_keywords
    def plot(
        self,
        part: str | None = None,
        *,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the decomposition with its intervals, and return the matplotlib axes.

        Parameters
        ----------
        part : str, optional
            A part, such as "explained", for its blocks' contributions; "quantiles" for the parts
            against the quantile; or after reweighting "densities", "balance" or "overlap". By
            default the first part, but "quantiles" for `svy_dfl`.
        level : float
            Of the intervals.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw.
        """
        if isinstance(self._source, DecompositionResult):  # it was exponentiated
            if part is None:
                return super().plot(level=level, labels=labels, ax=ax)
            return self._source.plot(part, level=level, labels=labels, ax=ax)
        parts = list(
            dict.fromkeys(c.part for c in self._components if c.part != "gap" and not c.is_level)
        )
        kinds = ["quantiles"]
        if self._is_reweighted:
            kinds += ["densities", "balance", "overlap"]
        part = choose(
            "part", (self._FIRST_PLOT or parts[0]) if part is None else part, parts + kinds
        )
        if part == "quantiles":
            drawn = self._across_quantiles()._plot_quantiles(level, ax)
        elif part in kinds:
            drawn = plot_reweighting(
                part, self._each(_counterfactual), self._each(lambda fit: fit.details.sample), ax
            )
        else:
            drawn = self._plot_part(part, level, ax)
        return self._labelled(drawn, labels)

    @checks_keywords
    def balance(self, extra: str | None = None) -> Balance:
        """After reweighting, how well the covariates agree between the groups.

        Parameters
        ----------
        extra : str, optional
            Terms that are not in the model, as ``"~ I(age^2) + age:female"``.
        """
        survey = self._record.count.survey
        terms = Terms() if extra is None else parse_model(extra, survey.free_columns)
        return self._gather(
            lambda fit: in_full(_counterfactual(fit).balance, fit.details.sample, terms), BALANCE
        )

    def _across_quantiles(self) -> DecompositionResult:
        if len(self._quantiles) < 2:
            raise SvyCausalError(
                "That plot needs several quantiles, as with quantiles=[0.1, 0.5, 0.9]."
            )
        return self

    def _plot_quantiles(self, level: float, ax: Axes | None) -> Axes:
        shares, frame = pd.Series(self._quantiles).sort_values(), self.tidy(level)
        title = f"The gap in {self._outcome} by quantile, with {100 * level:g}% intervals"
        ax = plots.canvas(ax, title, "Quantile", " minus ".join(self._group_labels))
        ax.axhline(0, color=plots.GREY, linewidth=0.8)
        parts = dict.fromkeys(
            c.part for c in self._components if not c.is_level and "_" not in c.part
        )
        for series, part in enumerate(parts):
            own = frame.loc[[Component(part, "", name).name for name in shares.index]]
            plots.draw_band(ax, shares.to_numpy(), own, series, part)
        plots.legend(ax)
        return ax

    def _plot_part(self, part: str, level: float, ax: Axes | None) -> Axes:
        shown = sorted((c for c in self._components if c.part == part), key=lambda c: not c.block)
        blocks = list(dict.fromkeys(component.block for component in shown))
        statistics = list(dict.fromkeys(component.statistic for component in shown))
        ax = plots.canvas(
            ax,
            f"{Component(part).caption(self._group_labels)[0]} part of the gap in {self._outcome}",
            f"Contribution and {100 * level:g}% interval",
            rows=len(blocks) * (len(statistics) + 1) // 2,
        )
        ax.axvline(0, color=plots.GREY, linewidth=0.8)
        frame = self.tidy(level)
        for series, statistic in enumerate(statistics):
            own = [component for component in shown if component.statistic == statistic]
            at = np.array([blocks.index(component.block) for component in own], dtype=float)
            at += 0.7 * ((series + 0.5) / len(statistics) - 0.5)
            plots.draw_intervals(
                ax, frame.loc[[c.name for c in own]], at, series, statistic_title(statistic) or None
            )
        plots.label_rows(ax, [block or "Total" for block in blocks])
        if statistics != [""]:
            plots.legend(ax, beside=True)
        return ax

    def _describe(self, fit: OneFit[Any]) -> Facts:
        facts = {
            "Contrast": [" minus ".join(fit.details.labels)],
            "Outcome": [self._record.codings[self._outcome].levels],
        }
        if self._is_reweighted:
            balances = self._each(lambda each: _counterfactual(each).balance)
            facts |= _counterfactual(fit).describe()
            facts["Balance"] = describe_balance(balances, pooled_balance(balances))
        return facts

    def _for_table(self) -> pd.DataFrame:
        """Put the groups' means first. The gap has no percent of itself."""
        frame, components = super()._for_table(), self._components
        if self._is_exponentiated:
            return frame
        levels = np.array([component.is_level for component in components])
        frame["percent"] = frame["percent"].mask(
            [component.part == "gap" for component in components]
        )
        return pd.concat([frame[levels], frame[~levels]])

    def _panels(self) -> dict[str, Panel]:
        statistics = list(dict.fromkeys(c.statistic for c in self._components))
        if len(statistics) == 1 or self._is_exponentiated:
            return super()._panels()
        frame, panels = self._for_table(), {}
        for statistic in statistics:
            own = {
                c.name: c._replace(statistic="")
                for c in self._components
                if c.statistic == statistic
            }
            labels = {name: Label(c.name, c.caption(self._group_labels)) for name, c in own.items()}
            panels[statistic_title(statistic)] = Panel(frame[frame.index.isin(own)], labels)
        return panels

    def _side_by_side(self) -> list[Table]:
        """A column for each statistic."""
        panels = self._panels()
        labels = {label.text: label for _, own in panels.values() for label in own.values()}
        for name, whose in zip(MEANS, self._group_labels):
            labels[name] = Label(whose)
        frames = {
            title: frame.drop(columns="percent").rename(index={k: v.text for k, v in own.items()})
            for title, (frame, own) in panels.items()
        }
        table = side_by_side("", frames, labels=labels)
        return [
            replace(table, title="Estimates, with standard errors in brackets", frame=self.tidy())
        ]

    def _tables(self) -> list[Table]:
        frame, components = self.tidy(), self._components
        if len({component.statistic for component in components}) > 1:
            return self._side_by_side()
        sections: dict[tuple[str, str], list[int]] = {}
        for k, component in enumerate(components):
            section = "means" if component.is_level else component.part if component.block else ""
            sections.setdefault((component.statistic, section), []).append(k)
        tables = []
        for (statistic, section), at in sections.items():
            part, where = self._inference.part(at), statistic_title(statistic)
            if section == "means":
                title = f"{where} of each group" if where else "Group means"
                tables.append(estimates_table(part, title, [*self._group_labels, COUNTERFACTUAL]))
                continue
            title = ", ".join(
                filter(None, [where, section and f"{section.replace('_', ' ')} part"])
            )
            labels = [
                c.block
                or Label(
                    c.part.replace("_error", " error"),
                    c._replace(statistic="").caption(self._group_labels),
                )
                for c in (components[k] for k in at)
            ]
            percent: Columns = {"% of gap": ("percent", frame["percent"].to_numpy()[at])}
            tables.append(estimates_table(part, title[:1].upper() + title[1:], labels, percent))
        return [replace(tables[0], frame=frame), *tables[1:]]


def _counterfactual(fit: OneFit[Decomposed]) -> Counterfactual:
    if fit.details.counterfactual is None:
        raise SvyCausalError("Nothing was reweighted. Use svy_dfl, or svy_oaxaca(reweight=True).")
    return fit.details.counterfactual
