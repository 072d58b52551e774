"""Score tests of a model's assumption, term by term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import Fitted
from svycausal.analysis.infer import infer_and_pool
from svycausal.display.codebook import Codebook
from svycausal.display.report import Report, styled
from svycausal.display.table import Table
from svycausal.errors import Notice, warning


def score_tests(
    by_imputation: Sequence[Fitted], title: str, reading: str, codebook: Codebook
) -> Report:
    """Test the pooled scores of each term, and all together. `reading` is the table's note."""
    scores = infer_and_pool(by_imputation, quietly=True)
    scores = scores.where(lambda row: row.variance == "measured")
    parts = {row.term: scores.of_term(row.term) for row in scores.rows} | {"(all)": scores}
    tests = (part.test("", np.eye(len(part))) for part in parts.values())
    frame = pd.DataFrame(
        [(test.statistic, test.df1, test.df2 or np.inf, test.pvalue) for test in tests],
        list(parts),
        ["statistic", "df1", "df2", "p"],
    )
    notes: list[str | Notice] = [reading]
    if untested := list(frame.index[frame["p"].isna()]):
        frame.loc[untested, "df2"] = np.nan
        cause = "The design has too few degrees of freedom, or too few PSUs, to test {terms}."
        notice = warning(cause, "Merge levels, or test fewer terms.", terms=untested)
        notice.emit()
        notes.append(notice)
    shown = frame.rename(columns={"statistic": "F", "p": "P value"})
    table = Table.of("", shown, {"F": "statistic", "df1": "count", "df2": "count", "P value": "p"})
    return Report(
        _title=title,
        _tables=(replace(table, frame=frame),),
        _notes=tuple(notes),
        _style=styled(codebook),
    )
