"""P values that allow for the number of tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import svycausal as sc
from svycausal import SvyCausalError
from svycausal.inference.multiplicity import adjusted_pvalues
from tests.helpers import FORMULA, flat, words_of

METHODS = {"holm": "holm", "bonferroni": "bonferroni", "bh": "fdr_bh"}


@pytest.mark.parametrize("adjust", METHODS)
def test_each_method_equals_statsmodels(design, adjust):
    fit = sc.svy_glm("y ~ t + f + copied", design, by="I(x2 > 40)")
    assert_allclose(fit.pvalue(adjust), multipletests(fit.pvalue(), method=METHODS[adjust])[1])


def test_a_missing_p_value_is_no_test():
    adjusted = adjusted_pvalues(np.array([0.04, np.nan, 0.01, 0.04]), "holm")
    assert_allclose(adjusted, [0.08, np.nan, 0.03, 0.08])


def test_a_decompositions_means_are_not_in_the_family(design):
    result = sc.svy_oaxaca(FORMULA, design)
    adjusted = result.pvalue(adjust="bonferroni").dropna()
    assert "gap" in adjusted and len(adjusted) == len(result.coef()) - 2
    assert_allclose(adjusted, np.minimum(len(adjusted) * result.pvalue()[adjusted.index], 1))


def test_a_summary_shows_the_adjusted_values_and_says_so(design):
    fit = sc.svy_glm("y ~ t + f", design)
    text = flat(fit.summary(adjust="bonferroni"))
    assert f"{4 * fit.pvalue()['f[c]']:.4f}" in text
    assert "adjusted for 4 estimates by Bonferroni's method" in text


def test_a_table_adjusts_for_the_rows_that_it_shows(design):
    fit = sc.svy_glm("y ~ t + f + x1", design)
    table = sc.svy_table({"A": fit}, rows=["f"], style="medical", adjust="bonferroni")
    assert table.to_frame().loc["f[c]", ("A", "p")] == pytest.approx(2 * fit.pvalue()["f[c]"])
    assert "Bonferroni" in words_of(table)


def test_a_misspelt_method_is_refused(design):
    with pytest.raises(SvyCausalError, match="Did you mean 'bonferroni'"):
        sc.svy_mean("y", design).pvalue(adjust="bonferoni")
