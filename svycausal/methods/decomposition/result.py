"""The result of a decomposition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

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
from svycausal.methods.decomposition.counterfactual import Counterfactual
from svycausal.methods.decomposition.reweighting_plots import plot_reweighting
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
    """One row of a decomposition.

    `part` is gap, explained and so on. `block` is empty for the part's total.
    """

    part: str
    block: str = ""
    statistic: str = ""  # such as q0.1; empty for the mean

    @property
    def name(self) -> str:
        return ":".join(filter(None, (self.statistic, self.part, self.block)))

    @property
    def is_level(self) -> bool:
        """Whether the row is a group's or the counterfactual's value, and not a difference."""
        return self.part in (*MEANS, COUNTERFACTUAL)

    def row(self, groups: Sequence[str], variance: Variance = "measured") -> Row:
        """Return the result's row, given the groups' labels. Only a difference is tested."""
        caption = self.caption(groups)
        return Row(self.name, tested=not self.is_level, variance=variance, caption=caption)

    def caption(self, groups: Sequence[str]) -> tuple[str, ...]:
        """Return the words that tables and plots show, given the groups' labels."""
        part, _, suffix = self.part.partition("_")
        if suffix in ("first", "second"):
            group = groups[0] if suffix == "first" else groups[1]
            words = [group] if self.is_level else [part.capitalize(), group]
        else:
            words = [self.part.replace("_", " ").capitalize()]
        return tuple(filter(None, [statistic_title(self.statistic), *words, self.block]))


def statistic_title(name: str) -> str:
    """Return a statistic's heading, such as "Quantile 0.1" for "q0.1"."""
    if name.startswith("q"):
        return f"Quantile {name[1:]}"
    if name == "sd" or name.startswith("p"):
        return name.upper()
    return name.capitalize().replace("Below", "Share below ")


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
        """The probability of each statistic that is a single quantile, by its name."""
        return {
            statistic.name: statistic.shares[0]
            for statistic in self.statistics
            if len(statistic.shares) == 1
        }


Details = TypeVar("Details", bound=Decomposed, covariant=True, default=Decomposed)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DecompositionResult(Result[Details]):
    """The gap, its parts, the groups' means and each block's contributions."""

    _FIRST_PLOT: ClassVar[str] = ""
    _WHOLE: ClassVar[str] = "gap"  # the row that the parts add up to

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
        """The name of an exponentiated gap. A gap in a spread or a share has none."""
        are_centres = self._common(
            lambda details: all(
                statistic.name == "mean" or statistic.shares for statistic in details.statistics
            )
        )
        return super()._ratio_name if are_centres else ""

    @cached_property
    def _components(self) -> list[Component]:
        """The component that each row of the result holds."""
        by_label: dict[str, Component] = {}
        for components in self._each(lambda fit: fit.details.components):
            by_label.update(components)
        return [by_label[label] for label in self._inference.labels]

    @property
    def _statistic_names(self) -> list[str]:
        return list(dict.fromkeys(component.statistic for component in self._components))

    @property
    def _parts_of_the_gap(self) -> list[str]:
        """The parts that are differences, such as "explained", and the gap itself."""
        parts = [component.part for component in self._components if not component.is_level]
        return list(dict.fromkeys(parts))

    @checks_keywords
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return each row's estimate, se, t, p, lower, upper, and percent of the gap."""
        frame = self._inference.tidy(level)
        components = self._components
        if self._is_exponentiated:  # ratios do not add up to a gap
            return frame
        estimates = frame["estimate"]
        statistics = [component.statistic for component in components]
        gaps = estimates[
            [Component(self._WHOLE, statistic=name).name for name in statistics]
        ].to_numpy()
        largest = estimates.abs().groupby(statistics).transform("max").to_numpy()
        is_difference = [not component.is_level for component in components]
        has_percent = (np.abs(gaps) > NO_GAP * largest) & is_difference
        return frame.assign(percent=100 * estimates / np.where(has_percent, gaps, np.nan))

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
            The confidence level of the intervals.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw.
        """
        if isinstance(self._source, DecompositionResult):  # it was exponentiated
            if part is None:
                return super().plot(level=level, labels=labels, ax=ax)
            return self._source.plot(part, level=level, labels=labels, ax=ax)
        parts = [name for name in self._parts_of_the_gap if name != self._WHOLE]
        kinds = ["quantiles"]
        if self._is_reweighted:
            kinds += ["densities", "balance", "overlap"]
        if part is None:
            part = self._FIRST_PLOT or parts[0]
        part = choose("part", part, parts + kinds)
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
        """Return how well the covariates agree between the groups after reweighting.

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
        """Return the result to plot against the quantile, which needs two or more of them."""
        if len(self._quantiles) < 2:
            raise SvyCausalError(
                "That plot needs several quantiles, as with quantiles=[0.1, 0.5, 0.9]."
            )
        return self

    def _plot_quantiles(self, level: float, ax: Axes | None) -> Axes:
        """Draw the gap and its main parts against the quantile, each with a band."""
        shares = pd.Series(self._quantiles).sort_values()
        frame = self.tidy(level)
        title = f"The gap in {self._outcome} by quantile, with {100 * level:g}% intervals"
        ax = plots.canvas(ax, title, "Quantile", " minus ".join(self._group_labels))
        ax.axhline(0, color=plots.GREY, linewidth=0.8)
        main_parts = [part for part in self._parts_of_the_gap if "_" not in part]
        for series, part in enumerate(main_parts):
            names = [Component(part, statistic=name).name for name in shares.index]
            plots.draw_band(ax, shares.to_numpy(), frame.loc[names], series, part)
        plots.legend(ax)
        return ax

    def _plot_part(self, part: str, level: float, ax: Axes | None) -> Axes:
        """Draw each block's contribution to a part and their total, for each statistic."""
        shown = [component for component in self._components if component.part == part]
        shown.sort(key=lambda component: not component.block)  # the total goes last
        blocks = list(dict.fromkeys(component.block for component in shown))
        statistics = list(dict.fromkeys(component.statistic for component in shown))
        heading = Component(part).caption(self._group_labels)[0]
        ax = plots.canvas(
            ax,
            f"{heading} part of the {self._WHOLE} in {self._outcome}",
            f"Contribution and {100 * level:g}% interval",
            rows=len(blocks) * (len(statistics) + 1) // 2,
        )
        ax.axvline(0, color=plots.GREY, linewidth=0.8)
        frame = self.tidy(level)
        for series, statistic in enumerate(statistics):
            drawn = [component for component in shown if component.statistic == statistic]
            lines = np.array([blocks.index(component.block) for component in drawn], dtype=float)
            lines += 0.7 * ((series + 0.5) / len(statistics) - 0.5)
            intervals = frame.loc[[component.name for component in drawn]]
            plots.draw_intervals(ax, intervals, lines, series, statistic_title(statistic) or None)
        plots.label_rows(ax, [block or "Total" for block in blocks])
        if statistics != [""]:
            plots.legend(ax, beside=True)
        return ax

    def _describe(self, fit: OneFit[Details]) -> Facts:
        facts = {
            "Contrast": [" minus ".join(fit.details.labels)],
            "Outcome": [self._record.codings[self._outcome].levels],
        }
        if self._is_reweighted:
            balances = self._each(lambda version: _counterfactual(version).balance)
            facts |= _counterfactual(fit).describe()
            facts["Balance"] = describe_balance(balances, pooled_balance(balances))
        return facts

    def _for_table(self) -> pd.DataFrame:
        """Return `tidy()` with the groups' means first, and no percent for the gap itself."""
        frame = super()._for_table()
        components = self._components
        if self._is_exponentiated:
            return frame
        levels = np.array([component.is_level for component in components])
        frame["percent"] = frame["percent"].mask(
            [component.part == self._WHOLE for component in components]
        )
        return pd.concat([frame[levels], frame[~levels]])

    def _panels(self) -> dict[str, Panel]:
        """Return a column of `svy_table` for each statistic, with labels that all of them share."""
        if len(self._statistic_names) == 1 or self._is_exponentiated:
            return super()._panels()
        frame = self._for_table()
        groups = self._group_labels
        panels = {}
        for statistic in self._statistic_names:
            labels = {}
            for component in self._components:
                if component.statistic == statistic:
                    shared = component._replace(statistic="")
                    labels[component.name] = Label(shared.name, shared.caption(groups))
            panels[statistic_title(statistic)] = Panel(frame[frame.index.isin(labels)], labels)
        return panels

    def _side_by_side(self) -> Table:
        """Return one table with a column for each statistic."""
        labels: dict[str, Label] = {}
        frames = {}
        for title, panel in self._panels().items():
            labels |= {label.text: label for label in panel.labels.values()}
            texts = {name: label.text for name, label in panel.labels.items()}
            frames[title] = panel.frame.drop(columns="percent").rename(index=texts)
        for name, group in zip(MEANS, self._group_labels):
            labels[name] = Label(group)
        table = side_by_side("", frames, labels=labels)
        return replace(
            table, title="Estimates, with standard errors in brackets", frame=self.tidy()
        )

    def _tables(self) -> list[Table]:
        """Return tables of the totals, the means and each part's blocks, or one of statistics."""
        if len(self._statistic_names) > 1:
            return [self._side_by_side()]
        frame = self.tidy()
        sections: dict[str, list[int]] = {}
        for k, component in enumerate(self._components):
            if component.is_level:
                section = "means"
            elif component.block:
                section = component.part
            else:
                section = "totals"
            sections.setdefault(section, []).append(k)
        first, *others = (
            self._section_table(section, positions, frame.iloc[positions])
            for section, positions in sections.items()
        )
        return [replace(first, frame=frame), *others]

    def _section_table(self, section: str, positions: list[int], frame: pd.DataFrame) -> Table:
        """Return the table of these rows, which are "totals", "means" or one part's blocks."""
        inference = self._inference.part(positions)
        components = [self._components[k] for k in positions]
        statistic = statistic_title(components[0].statistic)
        groups = self._group_labels
        if section == "means":
            title = f"{statistic} of each group" if statistic else "Group means"
            return estimates_table(inference, title, [*groups, COUNTERFACTUAL])
        labels: list[str | Label] = []
        if section == "totals":
            title = statistic
            for component in components:
                caption = component._replace(statistic="").caption(groups)
                labels.append(Label(component.part.replace("_error", " error"), caption))
        else:
            part = f"{section.replace('_', ' ')} part"
            title = f"{statistic}, {part}" if statistic else part.capitalize()
            labels += [component.block for component in components]
        return estimates_table(inference, title, labels, self._further_columns(frame))

    def _further_columns(self, frame: pd.DataFrame) -> Columns:
        """Return what a table shows beside these rows of `tidy()`."""
        return {f"% of {self._WHOLE}": ("percent", frame["percent"].to_numpy())}


def _counterfactual(fit: OneFit[Decomposed]) -> Counterfactual:
    """Return a fit's reweighting, and refuse a fit that has none."""
    if fit.details.counterfactual is None:
        raise SvyCausalError("Nothing was reweighted. Use svy_dfl, or svy_oaxaca(reweight=True).")
    return fit.details.counterfactual
