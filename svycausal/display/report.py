"""Anything that prints as tables: the one source for every format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import pandas as pd

from svycausal.display import excel, office, plots, render, word
from svycausal.display.codebook import Codebook
from svycausal.display.labels import Labels, Naming
from svycausal.display.table import R_STARS, Style, Table, format_table, standard_words
from svycausal.errors import (
    Notice,
    SvyCausalError,
    checks_keywords,
    flag,
    number_between,
    whole_number,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Stars = Sequence[float] | bool | None


class Printable:
    """An object that prints as text, shows as HTML in a notebook, and exports for a journal.

    The exports use a journal's wording, and take the options of `summary`.
    """

    def _report(self) -> Report:
        """Return the tables, facts and notes from which every format is written."""
        raise NotImplementedError

    @property
    def _codebook(self) -> Codebook:
        """The labels that came with the data."""
        return self._report()._style.naming.codebook

    @checks_keywords
    def summary(
        self, *, digits: int | None = None, labels: Labels = None, stars: Stars = None
    ) -> Report:
        """Return the printed tables, with these options kept for every format.

        Parameters
        ----------
        digits : int, optional
            Decimals. By default the standard errors decide.
        labels : mapping or bool, optional
            The text to show for a row, a variable, or a level such as ``"sex[2]"``. It comes
            before the design's labels. Exports also use those that `read_survey` kept, and True
            prints them too. False shows none of either.
        stars : bool or list of float, optional
            The levels to star, such as ``(0.01, 0.05, 0.1)``. By default R's.
        """
        report = self._report()
        style = replace(report._style, naming=report._style.naming.with_labels(labels))
        if digits is not None:
            style = replace(style, digits=min(whole_number("digits", digits, 0), 17))
        if stars is not None:
            style = replace(style, stars=_star_levels(stars))
        return replace(report, _style=style)

    def _journal_page(
        self, digits: int | None, labels: Labels, stars: Stars, title: str | None = None
    ) -> render.Page:
        """Return the page that the exports write, in a journal's wording."""
        report = self.summary(digits=digits, labels=labels, stars=stars)
        style = replace(report._style, naming=replace(report._style.naming, journal=True))
        if style.stars == R_STARS:  # whose dot would pass for a full stop
            style = replace(style, stars=R_STARS[:-1])
        return replace(report, _style=style, _title=str(title or report._title))._page()

    @checks_keywords
    def to_markdown(
        self, *, digits: int | None = None, labels: Labels = None, stars: Stars = None
    ) -> str:
        """Return Markdown, as text. The options are those of `summary`."""
        return render.to_markdown(self._journal_page(digits, labels, stars))

    @checks_keywords
    def to_html(
        self, *, digits: int | None = None, labels: Labels = None, stars: Stars = None
    ) -> str:
        """Return HTML, as text. The options are those of `summary`."""
        return render.to_html(self._journal_page(digits, labels, stars))

    @checks_keywords
    def to_latex(
        self, *, digits: int | None = None, labels: Labels = None, stars: Stars = None
    ) -> str:
        """Return LaTeX that needs booktabs, as text. The options are those of `summary`."""
        return render.to_latex(self._journal_page(digits, labels, stars))

    @checks_keywords
    def to_docx(
        self,
        path: office.FilePath,
        *,
        title: str | None = None,
        append: bool = False,
        digits: int | None = None,
        labels: Labels = None,
        stars: Stars = None,
    ) -> None:
        """Write a Word file. This needs the `office` extra.

        Parameters
        ----------
        path : str or path
            A name that ends in .docx.
        title : str, optional
            The caption, such as "Table 1. The participants".
        append : bool
            Add the table to the end of the file, rather than replace the file.
        digits, labels, stars
            The options of `summary`.
        """
        file = office.checked_path(path, ".docx")
        page = self._journal_page(digits, labels, stars, title)
        word.write_word(page, file, flag("append", append))

    @checks_keywords
    def to_excel(
        self,
        path: office.FilePath,
        *,
        title: str | None = None,
        append: bool = False,
        digits: int | None = None,
        labels: Labels = None,
        stars: Stars = None,
    ) -> None:
        """Write an Excel file, whose numbers keep all their digits. This needs the `office` extra.

        Parameters
        ----------
        path : str or path
            A name that ends in .xlsx.
        title : str, optional
            The caption.
        append : bool
            Add the table as a new sheet, rather than replace the file.
        digits, labels, stars
            The options of `summary`.
        """
        file = office.checked_path(path, ".xlsx")
        page = self._journal_page(digits, labels, stars, title)
        excel.write_excel(page, file, flag("append", append))

    def to_frame(self) -> pd.DataFrame:
        """Return the main table's numbers, unrounded."""
        report = self._report()
        frame = report._tables[0].frame.copy()
        naming = report._style.naming
        if not naming.given:
            return frame
        return frame.rename(index=lambda label: naming.word_label(str(label)))

    def _labelled(self, ax: Axes, labels: Labels) -> Axes:
        """Word a plot, as the last step of drawing it. With labels, word it as the exports are."""
        return plots.finish(ax, self._naming_for_plot(labels))

    def _naming_for_plot(self, labels: Labels) -> Naming:
        codebook = self._codebook
        has_labels = bool(labels) or (labels is None and codebook.design.has_labels)
        return replace(Naming(codebook).with_labels(labels), journal=has_labels)

    def __repr__(self) -> str:
        return render.to_text(self._report()._page())

    def _repr_html_(self) -> str:
        return render.to_html(self._report()._page())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Printable):
    """A title, a header of facts, one or more tables, and notes."""

    _title: str
    _tables: tuple[Table, ...]
    _facts: tuple[tuple[str, str], ...] = ()
    _notes: tuple[str | Notice, ...] = ()
    _style: Style = field(default_factory=Style)

    def _report(self) -> Report:
        return self

    def _page(self) -> render.Page:
        """Word and format everything, ready to be written in any format."""
        style = self._style
        naming = style.naming
        notes = []
        if style.stars and any(table.has_stars for table in self._tables):
            notes.append(f"Significance: {style.legend}")
        notes += dict.fromkeys(_note_text(note, style) for note in self._notes)  # each once
        words = standard_words(naming)
        facts = [(words.get(key, key), naming.word_fact(text)) for key, text in self._facts]
        grids = [format_table(table, style) for table in self._tables if table.rows]
        return render.Page(self._title, facts, grids, notes)


def styled(codebook: Codebook) -> Style:
    """Return the default style, which takes its labels from this codebook."""
    return Style(naming=Naming(codebook))


def medical_style(codebook: Codebook) -> Style:
    """Return the style of a medical journal, which is worded for its reader even as plain text."""
    return Style(naming=Naming(codebook, journal=True, says_yes=True), stars=(), is_medical=True)


def _note_text(note: str | Notice, style: Style) -> str:
    """Return a note as it is printed. A medical table's notes are all of one kind."""
    naming = style.naming
    if isinstance(note, str):
        return naming.word_sentence(note)
    text = note.for_reader(naming.word_sentence) if naming.journal else note.text()
    return text if note.level == "note" or style.is_medical else f"Warning: {text}"


def reports_by_subgroup(parts: Mapping[str, Report]) -> Report:
    """Join the same report for several subgroups, one below another.

    The first table's frame, which `to_frame` gives, holds the numbers of every subgroup.
    """
    tables = []
    for subgroup, report in parts.items():
        for table in report._tables:
            title = ": ".join(filter(None, [subgroup, table.title]))
            tables.append(replace(table, title=title))
    frames = {subgroup: report._tables[0].frame for subgroup, report in parts.items()}
    tables[0] = replace(tables[0], frame=pd.concat(frames, names=["subgroup"]))
    notes: dict[str | Notice, None] = {}
    for subgroup, report in parts.items():
        for note in report._notes:
            if isinstance(note, str) and not all(note in each._notes for each in parts.values()):
                note = f"In {subgroup}: {note}"
            notes[note] = None
    first_report = next(iter(parts.values()))
    return replace(first_report, _tables=tuple(tables), _notes=tuple(notes))


def _star_levels(stars: object) -> tuple[tuple[float, str], ...]:
    """Turn the user's `stars=` into levels and their marks. The strictest has the most stars."""
    if isinstance(stars, bool):
        return R_STARS if stars else ()
    if not isinstance(stars, list | tuple):
        raise SvyCausalError("stars= must be True, False, or levels such as (0.01, 0.05, 0.1).")
    levels = sorted(number_between("stars", level, 0, 1) for level in stars)
    return tuple((level, "*" * (len(levels) - k)) for k, level in enumerate(levels))
