"""A column that varies by rounding alone is the constant that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from tests.helpers import assert_same_result, clustered, said


def blurred(values, data, size=1.0):
    return (size * data.x1 + values) - size * data.x1


@pytest.mark.parametrize("size", [1, 50, 1e5])
@pytest.mark.parametrize("term", ["kk", "scale(kk)", "log(kk)", "I(kk - 0.1)", "I(kk > 0.1)"])
@pytest.mark.parametrize(("method", "outcome"), [(sc.svy_cox, "Surv(x2, yb)"), (sc.svy_glm, "y")])
def test_a_noisy_constant_is_dropped_from_a_model(method, outcome, term, size, data):
    design = clustered(data.assign(kk=blurred(0.1, data, size)))
    result, text = said(method, f"{outcome} ~ t + {term}", design)
    assert "constant or collinear" in text
    assert_same_result(result, method(f"{outcome} ~ t", design))


@pytest.mark.parametrize("term", ["I((x1 + 0.1) - x1)", "I(x1 * 0.1 * 10 - x1)"])
def test_noise_made_in_the_formula_is_dropped(term, design):
    result, _ = said(sc.svy_cox, f"Surv(x2, yb) ~ t + {term}", design)
    assert_same_result(result, sc.svy_cox("Surv(x2, yb) ~ t", design))


@pytest.mark.parametrize(("column", "value", "term"), [("w", 0, "scale(kk)"), ("t", np.nan, "kk")])
def test_rows_that_are_left_out_do_not_hide_the_noise(column, value, term, data):
    is_used = data.index >= 20
    data = data.assign(kk=blurred(0.1, data).where(is_used, 7))
    design = clustered(data.assign(**{column: data[column].where(is_used, value)}))
    result, _ = said(sc.svy_cox, f"Surv(x2, yb) ~ t + {term}", design)
    assert_same_result(result, sc.svy_cox("Surv(x2, yb) ~ t", design))


@pytest.mark.parametrize("step", [0, 0.1])
def test_noise_makes_no_cells(step, data):
    exact = 0.1 + step * data.copied
    rough, plain = (clustered(data.assign(kk=kk)) for kk in (blurred(exact, data), exact))
    assert_same_result(
        *(said(sc.svy_match, "y ~ t | x1", design, exact="kk")[0] for design in (rough, plain))
    )
    assert list(sc.svy_mean("y", rough, by="kk").subgroups) == sorted(set(exact))


@pytest.mark.parametrize("term", ["I(x1 + 1e10)", "scale(x1 + 1e10)", "I(x1 * 1e-30)"])
def test_small_real_variation_is_kept(term, design):
    found, expected = (sc.svy_cox(f"Surv(x2, yb) ~ {x}", design) for x in (term, "x1"))
    assert_allclose(found.tidy().t, expected.tidy().t, rtol=1e-4)


def test_long_identifiers_stay_distinct(data):
    design = clustered(data.assign(code=1e14 + data.copied))
    assert_same_result(*(sc.svy_mean("y", design, by=by) for by in ("code", "copied")))
    assert_same_result(*(sc.svy_mean(x, design) for x in ("I(code - 1e14)", "copied")))
