"""Hot decks, their donors and the cells of the CPS."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svycausal import (
    SvyCausalError,
    SvyCausalWarning,
    cps_cells,
    donor_age,
    hot_deck,
)

DECK = pd.DataFrame(
    {
        "pay": [1, 2, None, 4, None, None, None],
        "sex": list("fmffmfm"),
        "job": list("aaaaaab"),
        "month": [1, 1, 2, 5, 4, 3, 6],
    },
    index=list("ABCDEFG"),
)


def test_most_recent_donors_are_recorded():
    with pytest.warns(SvyCausalWarning, match="1 row had no donor in the cell"):
        filled = hot_deck(DECK, "pay", "sex + job", donor="recent", month="month")
    assert filled.pay.tolist() == [1, 2, 1, 4, 2, 1, 2] and DECK.pay.isna().sum() == 4
    assert filled.pay_donor.dropna().to_dict() == {"C": "A", "E": "B", "F": "A", "G": "B"}


def test_random_donors_are_drawn_evenly_from_the_cell():
    frame = pd.DataFrame({"pay": [1, 2, 3, *[None] * 4000], "sex": ["f", "f", "m", *["f"] * 4000]})
    counts = hot_deck(frame, "pay", "sex").pay_donor.value_counts()
    assert set(counts.index) == {0, 1} and abs(counts[0] - 2000) < 3 * np.sqrt(1000)


@pytest.mark.parametrize(
    "months",
    [
        DECK.month,
        pd.to_datetime("2001-09-15") + DECK.month * pd.Timedelta(days=30),
        DECK.month.map(dict(enumerate([0, 200111, 200112, 200201, 200202, 200203, 200204]))),
    ],
)
def test_donor_age(months):
    found = donor_age(DECK.assign(month=months), "is.na(pay)", "sex + job", "month", growth=0.06)
    ages = [1, 3, 2, 5 + 6]
    assert_allclose(
        [found.mean, found.median, found.understatement],
        [np.mean(ages), 2.5, np.mean(ages) / 12 * 0.06 * 4 / 7],
    )
    assert found.to_frame()["Cumulative"].tolist() == [25, 50, 75, 100]


@pytest.mark.parametrize(
    ("period", "jobs", "count"), [(1985, 13, 11_232), ("1994-2002", 13, 14_976), (2004, 10, 11_520)]
)
def test_cps_cells(period, jobs, count):
    rows = pd.DataFrame(
        {
            "sex": 2,
            "age": np.arange(14, 74),
            "grade": 43,
            "job": np.arange(60) % jobs,
            "hours": np.arange(60) - 4 * (period != 1985),
        }
    )
    varying = {} if period == 1985 else {"hours_vary": "hours < 0", "full_time": "hours == -4"}
    columns = {
        "female": "sex == 2",
        "age": "age",
        "black": "sex == 9",
        "high_school": "grade >= 39",
        "bachelor": "grade >= 43",
        "hours": "hours",
        "extra_pay": "sex == 1",
    }
    cells = cps_cells(rows, period, occupation="job", **columns, **varying)
    assert np.prod([len(cells[name].cat.categories) for name in cells]) == count
    assert cells.cell_age.value_counts(sort=False).tolist() == [4, 7, 10, 20, 10, 9]
    assert cells.cell_hours.value_counts(sort=False).tolist()[:5] == [21, 14, 5, 1, 9]
    assert cells.cell_hours[0] == ("0-20" if period == 1985 else "varies, full time")
    with pytest.raises(SvyCausalError, match="major groups"):
        cps_cells(rows, period, occupation="age", **columns, **varying)
