"""Values that formulas must read as R does: undefined arithmetic, long numbers, dates, new data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from svycausal import SurveyDesign, SvyCausalError, svy_glm, svy_match, svy_mean, svy_regress
from tests.helpers import assert_same_result, clustered, flat

NAN = np.nan
ROWS = pd.DataFrame(
    {
        "a": [0.0, -2, 4, NAN],
        "b": [0.0, 1, 2, 1],
        "text": ["1", "refused", "3", "4"],
        "day": pd.to_datetime(["2020-01-01", "2020-06-01", None, "2021-01-01"]),
        "id": [10**17, 10**17 + 1, 10**17 + 2, 10**17],
        "rank": pd.Categorical([3, 2, 1, 1], [3, 2, 1], ordered=True),
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a / b", [NAN, -2, 2, NAN]),
        ("a / b > 1", [NAN, 0, 1, NAN]),
        ("sqrt(a)", [0, NAN, 2, NAN]),
        ("is.na(a^0.5)", [0, 1, 0, 1]),
        ("a %% b", [NAN, 0, 0, NAN]),
        ("ifelse(a > 0, log2(a), NA)", [NAN, NAN, 2, NAN]),
        ("ifelse(b == 0, 0, a / b)", [0, -2, 2, NAN]),
        ("ifelse(text != 'refused', as.numeric(text), -1)", [1, -1, 3, 4]),
        ("np.isfinite(a)", [1, 1, 1, 0]),
        ("is.finite(1 / b)", [0, 1, 1, 1]),
        ("np.fmax(a, b)", [0, 1, 4, 1]),
        ("pmin(a, b, na.rm=T)", [0, -2, 2, 1]),
        ("pmin(a, b)", [0, -2, 2, NAN]),
        ("b %in% (1:2 * 2 - 2)", [1, 0, 1, 0]),
        ("a %in% -c(2, 4)", [0, 1, 0, 0]),
        ("b %in% seq(from=0, to=2, length.out=2)", [1, 0, 1, 0]),
        ("day >= '2020-06-01'", [0, 1, NAN, 1]),
        ("as.Date('2020-06-01') > day", [1, 0, NAN, 0]),
        ("day.between('2020-02-01', '2020-12-31')", [0, 1, NAN, 0]),
        ("id == 100000000000000001", [0, 1, 0, 0]),
        ("id %in% c(100000000000000000)", [1, 0, 0, 1]),
        ("rank > 2", [0, 0, 1, 1]),
        ("2 >= rank", [1, 1, 0, 0]),
    ],
)
def test_values(text, expected):
    assert_array_equal(SurveyDesign(ROWS).assign(z=text).data.z, expected)


@pytest.mark.parametrize("text", ["day > '01/02/2020'", "day > 3", "day + 1", "a + c(1, 2)"])
def test_what_has_no_clear_meaning_is_refused(text):
    with pytest.raises(SvyCausalError):
        SurveyDesign(ROWS).assign(z=text)


def test_undefined_rows_are_counted_as_missing(data, design):
    result = svy_mean("~log(x1)", design)
    assert_same_result(result, svy_mean("~log(x1)", design.subset("x1 > 0")))
    assert f"{(data.x1 < 0).sum()} with missing values (log(x1)" in flat(result)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_holds_the_decimals_that_were_typed(dtype):
    typed = np.r_[np.arange(-300, 3000) / 100, 0.00098, 123456.7, 16777216]
    design = SurveyDesign(pd.DataFrame({"x": pd.array(typed, dtype)}))
    assert_array_equal(design.assign(z="x + 0").data.z, typed)


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", object])
def test_long_identifiers_stay_distinct_everywhere(dtype, data, design):
    long = clustered(data.assign(psu=(data.psu + 10**17).astype(dtype)))
    assert_same_result(svy_mean("y", long, by="psu"), svy_mean("y", design, by="psu"))


@pytest.mark.parametrize(
    "term",
    [
        "relevel(f, 'c')",
        "C(f, Treatment(1))",
        "factor(stratum, labels=c('n', 'e', 's', 'w'))",
        "as.numeric(factor(f))",
        "I(ordered(f) >= 'b')",
        "ifelse(x2 > 20, f, 'young')",
    ],
)
def test_one_new_row_is_coded_as_in_the_fit(term, data, design):
    fit = svy_glm(f"y ~ {term}", design)
    for row in range(4):
        assert_allclose(fit.predict(data.iloc[[row]]), fit.predict().iloc[[row]])


def test_a_factor_keeps_its_base_through_ifelse(design):
    fit = svy_glm("y ~ ifelse(x2 > 20, relevel(f, 'c'), NA)", design)
    assert_same_result(fit, svy_glm("y ~ relevel(f, 'c')", design.subset("x2 > 20")))


@pytest.mark.parametrize("term", ["ns(x2, 3)", "cut(x2, 3)", "scale(x2)", "I(x2 > median(x2))"])
def test_rows_without_weight_teach_a_function_nothing(term, data, design):
    zeroed, subset = clustered(data.assign(w=data.w * (data.x2 < 50))), design.subset("x2 < 50")
    assert_same_result(svy_glm(f"y ~ {term}", zeroed), svy_glm(f"y ~ {term}", subset))
    means = [svy_mean("y", d.subset("x2 > mean(x2)")) for d in (zeroed, subset)]
    assert_same_result(*means)


@pytest.mark.parametrize(
    ("terms", "intercept"),
    [("x1 + (x2 - 1)", False), ("(0 + x1) + x2", False), ("x1 - 1 + 1", True), ("x1 - 0", True)],
)
def test_the_last_word_on_the_intercept_holds(terms, intercept, design):
    assert ("Intercept" in svy_glm(f"y ~ {terms}", design).coef()) == intercept


@pytest.mark.parametrize("names", ["~t*stratum", "t:stratum", "t/stratum", "(t + stratum)"])
def test_operators_cross_where_columns_are_named(names, data, design):
    assert_same_result(svy_mean("y", design, by=names), svy_mean("y", design, by="t + stratum"))
    assert len(design.groupby(names)) == 8
    pairs = svy_match("~ t | x1", design, exact=names.replace("t", "yb", 1)).pairs
    cells = data[["yb", "stratum"]]
    assert_array_equal(cells.loc[pairs.focal], cells.loc[pairs.match])


def test_a_slash_nests_stages(data):
    designs = [SurveyDesign(data, "w", clusters=c) for c in ("~stratum/psu", "stratum + psu")]
    assert_same_result(*(svy_mean("y", design) for design in designs))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w * x2"},
        {"weights": "~w / 2"},
        {"weights": "~25"},
        {"strata": "stratum * psu"},
        {"strata": "stratum - psu"},
        {"strata": "'stratum'"},
        {"clusters": "stratum:psu"},
        {"clusters": "10 * stratum + psu"},
        {"clusters": "~3"},
        {"fpc": "4000"},
        {"fpc": "-x2"},
    ],
    ids=str,
)
def test_a_design_does_no_arithmetic_outside_i(options, data):
    with pytest.raises(SvyCausalError, match=r"no arithmetic|names columns"):
        SurveyDesign(data, **options)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ t | I(t * x2)",
        "y ~ factor(t) | ifelse(t == 1, x1, 0)",
        "y ~ t > 0 | x1 + I((1 - t) * x1)",
        "y ~ x2 > 40 | I(x1 * (x2 > 40))",
    ],
)
def test_a_covariate_made_from_the_group_is_refused(formula, design):
    with pytest.raises(SvyCausalError, match="made from the group"):
        svy_regress(formula, design, interactions=False)


def test_the_quantity_that_a_group_was_cut_from_is_a_covariate(design):
    result = svy_regress("y ~ x2 > 40 | x2", design, interactions=False)
    assert_allclose(result.coef()["y"], svy_glm("y ~ I(x2 > 40) + x2", design).coef().iloc[1])


@pytest.mark.parametrize("formula", ["y ~ I(x1 + 1e308)", "I(-1e200 * y) ~ x1"])
def test_numbers_that_would_overflow_are_refused(formula, design):
    with pytest.raises(SvyCausalError, match="too large"):
        svy_glm(formula, design)
