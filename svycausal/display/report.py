"""Anything that prints as tables: the one source for every format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from svycausal.display import render
from svycausal.display.table import R_STARS, Style, Table, format_table
from svycausal.errors import SvyCausalError, checks_keywords, number_between, warn, whole_number

Labels = Mapping[str, str] | bool | None
Stars = Sequence[float] | bool | None


class Printable:
    """Prints as text, shows as HTML in a notebook, and exports to Markdown, HTML and LaTeX.

    The exports return text, and take the options of `summary`.
    """

    def _report(self) -> Report:
        raise NotImplementedError

    @checks_keywords
    def summary(
        self, *, digits: int | None = None, labels: Labels = None, stars: Stars = None
    ) -> Report:
        """The printed tables, with these options kept for every format.

        Parameters
        ----------
        digits : int, optional
            Decimals. By default the standard errors decide.
        labels : mapping or True, optional
            The text to show for a row or a variable. True takes the labels that `read_survey` kept.
        stars : bool or list of float, optional
            The levels to star, such as ``(0.01, 0.05, 0.1)``. By default R's.
        """
        report = self._report()
        style = report._style
        if digits is not None:
            style = replace(style, digits=min(whole_number("digits", digits, 0), 17))
        if labels is not None:
            style = replace(style, labels=_labels(labels, report._variable_labels))
        if stars is not None:
            style = replace(style, stars=_stars(stars))
        return replace(report, _style=style)

    @checks_keywords
    def to_markdown(
        self, *, digits: int | None = None, labels: Labels = None, stars: Stars = None
    ) -> str:
        return render.to_markdown(self.summary(digits=digits, labels=labels, stars=stars)._page())

    @checks_keywords
    def to_html(
        self, *, digits: int | None = None, labels: Labels = None, stars: Stars = None
    ) -> str:
        return render.to_html(self.summary(digits=digits, labels=labels, stars=stars)._page())

    @checks_keywords
    def to_latex(
        self, *, digits: int | None = None, labels: Labels = None, stars: Stars = None
    ) -> str:
        """LaTeX for a document that loads the booktabs package."""
        return render.to_latex(self.summary(digits=digits, labels=labels, stars=stars)._page())

    def to_frame(self) -> pd.DataFrame:
        """The main table's numbers, unrounded."""
        report = self._report()
        frame = report._tables[0].frame.copy()
        if report._style.labels:
            frame = frame.rename(index=lambda label: report._style.label(str(label)))
        return frame

    def __repr__(self) -> str:
        return render.to_text(self._report()._page())

    def _repr_html_(self) -> str:
        return self.to_html()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Printable):
    """A title, a header of facts, one or more tables, and notes."""

    _title: str
    _tables: tuple[Table, ...]
    _facts: tuple[tuple[str, str], ...] = ()
    _notes: tuple[str, ...] = ()
    _variable_labels: Mapping[str, str] = field(default_factory=dict)
    _style: Style = field(default_factory=Style)

    def _report(self) -> Report:
        return self

    def _page(self) -> render.Page:
        style = self._style
        starred = style.stars and any(table.has_stars for table in self._tables)
        notes = [f"Significance: {style.legend}"] if starred else []
        grids = [format_table(table, style) for table in self._tables if table.rows]
        return render.Page(self._title, self._facts, grids, [*notes, *self._notes])


def reports_by_subgroup(parts: Mapping[str, Report]) -> Report:
    """The same report for several subgroups, one below another."""
    tables = [
        replace(table, title=": ".join(filter(None, [label, table.title])))
        for label, part in parts.items()
        for table in part._tables
    ]
    frames = {label: part._tables[0].frame for label, part in parts.items()}
    tables[0] = replace(tables[0], frame=pd.concat(frames, names=["subgroup"]))
    notes = dict.fromkeys(note for part in parts.values() for note in part._notes)
    return replace(next(iter(parts.values())), _tables=tuple(tables), _notes=tuple(notes))


def _labels(labels: object, stored: Mapping[str, str]) -> Mapping[str, str]:
    if isinstance(labels, bool):
        if labels and not stored:
            warn("The data has no variable labels. Pass labels={'column': 'Label'} instead.")
        return stored if labels else {}
    if not isinstance(labels, Mapping):
        raise SvyCausalError("labels= must map names to their labels, or be True.")
    return dict(labels)


def _stars(stars: object) -> tuple[tuple[float, str], ...]:
    if isinstance(stars, bool):
        return R_STARS if stars else ()
    if not isinstance(stars, list | tuple):
        raise SvyCausalError("stars= must be True, False, or levels such as (0.01, 0.05, 0.1).")
    levels = sorted(number_between("stars", level, 0, 1) for level in stars)
    return tuple((level, "*" * (len(levels) - k)) for k, level in enumerate(levels))
