"""Table 1 as a table of prevalences."""

import pytest

import svycausal as sc
from svycausal import SvyCausalError
from tests.helpers import cells_of
from tests.imputed import DESIGNS


def cell_of(table, row, column):
    _, header, *rows = cells_of(table)
    return next(cells for cells in rows if cells[0].partition(",")[0] == row)[header.index(column)]


@pytest.mark.parametrize("build", DESIGNS.values(), ids=DESIGNS)
def test_row_percents_are_prevalences_with_the_intervals_of_svy_prop(data, build):
    design = build(data).assign(high="x1 > 1").label(high={True: "High", False: "Low"})
    table = sc.svy_table_one("f", design, by="high", percent="row", spread="ci")
    share = 100 * sc.svy_prop("high", design.subset("f == 'b'")).tidy().iloc[0, :6]
    assert (
        cell_of(table, "b", "High")
        == f"{share.estimate:.1f} ({share.lower:.1f} to {share.upper:.1f})"
    )


def test_standard_errors_and_intervals_are_those_of_svy_mean(design):
    design = design.label(t={0: "Control", 1: "Treated"})
    means = sc.svy_mean("x2 + f", design.subset("t == 1")).tidy()
    age, share = means.loc["x2"], 100 * means.loc["f[c]"]
    errors = sc.svy_table_one("x2 + f", design, by="t", spread="se", digits=2)
    assert cell_of(errors, "x2", "Treated") == f"{age.estimate:.2f} ({age.se:.2f})"
    assert cell_of(errors, "c", "Treated") == f"{share.estimate:.2f} ({share.se:.2f})"
    intervals = sc.svy_table_one("x2", design, by="t", spread="ci", digits=2)
    assert (
        cell_of(intervals, "x2", "Treated")
        == f"{age.estimate:.2f} ({age.lower:.2f} to {age.upper:.2f})"
    )


def test_row_percents_need_groups(design):
    with pytest.raises(SvyCausalError, match="Name them in by="):
        sc.svy_table_one("f", design, percent="row")
