"""Splines of heaped variables."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svycausal import SurveyDesign, SvyCausalError, svy_glm

LOW = np.r_[[0] * 450, 1:551]
MIDDLE = np.r_[1:201, [400] * 600, 401:601]


def fitted(term, dose):
    y = np.random.default_rng(0).normal(size=len(dose))
    return svy_glm(f"y ~ {term}", SurveyDesign(pd.DataFrame({"y": y, "dose": dose})))


@pytest.mark.parametrize(
    ("dose", "knots"),
    [  # Hmisc's rcspline.eval(dose, nk, knots.only = TRUE)
        (LOW, (1, 29.4, 276, 522.6)),
        (LOW, (1, 29.4, 193.8, 358.2, 522.6)),
        (np.r_[[0] * 800, 1:201], (1, 101, 180.2)),
        (np.r_[1:701, [800] * 300], (35.9, 245.3, 454.7, 664.1, 700)),
        (np.r_[[0] * 300, 1:401, [800] * 300], (1, 21.85, 200.5, 379.15, 400)),
        (np.r_[[0] * 30, 1:41], (1, 3.9, 15.3, 26.7, 36)),
    ],
)
def test_rcs_moves_tied_knots_off_a_heaped_end_as_hmisc_does(dose, knots):
    found = fitted(f"rcs(dose, {len(knots)})", dose)
    assert_allclose(found.coef(), fitted(f"rcs(dose, c{knots})", dose).coef(), rtol=1e-6)


@pytest.mark.parametrize("dose", [MIDDLE, np.repeat(range(6), [500, 200, 100, 100, 50, 50])])
@pytest.mark.parametrize("term", ["rcs(dose, 5)", "cr(dose, 5) - 1"])
def test_interior_heaps_cost_no_column(term, dose):
    assert len(fitted(term, dose).coef()) == 5


@pytest.mark.parametrize(
    ("spline", "df", "dose"), [("ns", 4, LOW), ("bs", 8, LOW), ("ns", 8, MIDDLE), ("ns", 4, -LOW)]
)
def test_tied_b_spline_knots_are_refused_with_knots_that_work(spline, df, dose):
    with pytest.raises(SvyCausalError, match=r"dose.*% of the values") as refusal:
        fitted(f"{spline}(dose, df={df})", dose)
    knots = re.search(r"knots=c\(.*\)", str(refusal.value))[0]
    assert len(fitted(f"{spline}(dose, {knots})", dose).coef()) == df + 1


@pytest.mark.parametrize("term", ["rcs(dose, 4)", "ns(dose, 4)", "rcs(dose, c(1, 1, 2, 3))"])
def test_too_few_values_or_repeated_knots_are_refused(term):
    with pytest.raises(SvyCausalError, match=r"dose.*(factor\(\)|all different)"):
        fitted(term, np.repeat([1, 2, 3], 100))
