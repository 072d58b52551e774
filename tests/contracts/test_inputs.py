"""The input that real users bring, against every public method."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.contracts.estimators import COMPARISONS, METHODS, MODELS, having, over
from tests.contracts.frames import DTYPES
from tests.helpers import assert_same_result, clustered, flat, simulated


@over(METHODS)
def test_missing_subset_and_zero_weight_all_leave_the_domain_not_the_design(method, data):
    out = ((data.stratum == 0) & (data.psu == 0)) | (data.index % 11 == 0)
    expected = method(clustered(data).subset(~out))
    missing = method(clustered(data.assign(x1=data.x1.mask(out))))
    assert_same_result(missing, expected)
    assert_same_result(method(clustered(data.assign(w=data.w.mask(out, 0)))), expected)
    assert f"(x1 {out.sum()})" in flat(missing)
    assert not np.allclose(method(clustered(data[~out])).se(), expected.se(), equal_nan=True)


@over(METHODS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-6, 1e5, 1e6]))
def test_row_order_and_weight_scale(method, seed, scale):
    data = simulated(400, seed % 50)
    expected = method(clustered(data))
    found = method(
        clustered(data.sample(frac=1, random_state=seed).assign(w=lambda d: d.w * scale))
    )
    factor = 1 if method.scale_free else scale
    assert_allclose(found.coef() / factor, expected.coef(), rtol=1e-6, atol=1e-9)
    assert_allclose(found.se() / factor, expected.se(), rtol=1e-6, atol=1e-9)


@over(MODELS)
def test_tied_scores_in_any_row_order(method, data):
    shuffled = data.sample(frac=1, random_state=1)
    assert_same_result(
        method(clustered(shuffled), "f + I(x1 > 0)"), method(clustered(data), "f + I(x1 > 0)")
    )


@over(METHODS)
def test_a_lonely_psu(method, data):
    data = data.query("stratum != 2 or psu == 0")
    with pytest.raises(
        SvyCausalError, match=r"1 stratum \(2\).*adjust.*average.*certainty.*remove"
    ):
        method(clustered(data))
    results = [method(clustered(data, lonely_psu=rule)) for rule in ("remove", "adjust", "average")]
    assert all(result.coef().equals(results[0].coef()) for result in results)


@over(METHODS)
def test_psus_nest_in_strata(method, data, design):
    assert_same_result(
        method(clustered(data.assign(psu=data.psu + 10 * data.stratum))), method(design)
    )


@over(METHODS)
@pytest.mark.parametrize("convert", DTYPES.values(), ids=DTYPES)
def test_dtypes_and_indexes(method, convert, data, design):
    changed = convert(data)
    untouched = changed.copy(deep=True)
    terms = "x1 + I(x2^2) + f"
    assert_same_result(method(clustered(changed), terms), method(design, terms))
    pd.testing.assert_frame_equal(changed, untouched)


@over(having("takes_terms"))
@pytest.mark.parametrize("term", ["I(x2 > 40)", "scale(x2)", "center(x2)"])
def test_a_missing_value_inside_a_function_costs_one_row(method, term, data):
    result = method(clustered(data.assign(x2=data.x2.mask(data.index == 3))), f"x1 + {term}")
    assert "1 with missing values (x2 1)" in flat(result)


@over(MODELS)
def test_r_spellings(method, data, design):
    by_hand = data.assign(a=data.x2**2, b=np.where(data.x1 > 0, data.x1, 0), c=data.f != "a")
    spelt = "I(x2^2) + ifelse(x.1 > 0 & TRUE, x.1, 0) + I(!f %in% c('a'))"
    found = method(clustered(data.assign(**{"x.1": data.x1})), spelt)
    assert_same_result(found, method(clustered(by_hand), "a + b + c"))


@over(COMPARISONS)
def test_a_dot_is_every_other_column(method, data):
    flag = ["copied"] if "imputed" in method.options else []
    outcomes = dict.fromkeys(re.findall(r"\byb?\b", method.outcome))
    columns = data[[*outcomes, "t", "x1", "x2", "f", "w", "stratum", "psu", *flag]].assign(
        r1=data.w * data.x2 / 41, r2=data.w
    )
    design = sc.SurveyDesign.from_replicates(
        columns.drop(columns=["stratum", "psu"]), "w", "r[12]", "brr", df=9
    )
    assert_same_result(method(design, "."), method(design))
    assert_same_result(method(clustered(columns), ". - r1 - r2"), method(clustered(data)))


@over(having("takes_terms"))
def test_misspellings(method, design):
    xx1 = np.ones(len(design))  # noqa: F841  (a caller's variable must not be picked up)
    with pytest.raises(SvyCausalError, match="Did you mean 'x1'"):
        method(design, "xx1")
    with pytest.raises(SvyCausalError, match="Did you mean 'design'"):
        method(design, desing="")


@over(COMPARISONS)
def test_the_order_of_r_oaxaca_is_turned_round(method, design):
    with pytest.raises(SvyCausalError, match=r"~ t \| x1 \+ x2"):
        method(design, "t", group="x1 + x2")


@over(having("takes_group"))
@pytest.mark.parametrize("levels", [(1, 2), ("no", "yes")])
def test_other_codings_of_group_and_outcome(method, levels, data, design):
    coding = dict(enumerate(levels))
    # Surv() refuses to guess which of two words is the event.
    columns = ["t"] if method.outcome.startswith("Surv") and "no" in levels else ["t", "yb"]
    result = method(clustered(data.assign(**{name: data[name].map(coding) for name in columns})))
    assert_same_result(result, method(design))
    assert f"t = {levels[1]}" in flat(result)


@over(having("takes_group"))
def test_a_third_level_is_listed(method, data):
    design = clustered(data.assign(t=data.t.mask(data.index < 9, 9)))
    with pytest.raises(SvyCausalError, match="0, 1, 9"):
        method(design)
    assert_same_result(method(design, compare=(1, 0)), method(design.subset("t != 9")))


@over(having("takes_terms"))
def test_numbers_held_as_text(method, data):
    with pytest.raises(SvyCausalError, match="x2 holds numbers as text"):
        method(clustered(data.astype({"x2": str})))


@over(MODELS)
def test_collinear_and_badly_scaled_columns(method, data, design):
    with pytest.warns(SvyCausalWarning, match=r"collinear: I\(2 \* x1\)"):
        found = method(design, "x1 + I(2 * x1)")
    assert_allclose(found.coef().iloc[0], method(design, "x1").coef().iloc[0])
    cubed = method(design, "x1 + I((1e4 * x2)^3)").coef().iloc[0]
    assert_allclose(cubed, method(design, "x1 + I((x2 / 40)^3)").coef().iloc[0], rtol=1e-7)


@pytest.mark.parametrize("name", having("can_separate"))
def test_separation_names_the_term(name, data):
    only = (data.t == 1) & (data.yb == 1) & (data.index < 60)
    design = clustered(data.assign(rare=np.where(only, "yes", "no")))
    with pytest.warns(SvyCausalWarning, match="rare"):
        try:
            MODELS[name](design, "x1 + rare")
        except SvyCausalError as refusal:
            sc.errors.warn(str(refusal))


@over(having("takes_terms"))
def test_quick_clear_errors(method, data, design):
    with pytest.raises(SvyCausalError, match="x1 is infinite in 1 row"):
        method(clustered(data.assign(x1=data.x1.mask(data.index == 0, np.inf))))
    with pytest.raises(SvyCausalError, match=r"log\(x2 - 18\) is infinite"):
        method(design, "log(x2 - 18)")
    with pytest.raises(SvyCausalError, match="empty"):
        method(design.subset("x2 > 99"))
    with pytest.raises(SvyCausalError, match=r"No rows are left.*x1 600"):
        method(clustered(data.assign(x1=np.nan)))
    terms_are_outcomes = method.takes_group and not method.takes_covariates
    with pytest.raises(SvyCausalError, match="has 600" if terms_are_outcomes else "identifier"):
        method(design.assign(id=[f"p{k}" for k in range(len(data))]), "id")


@over(having("takes_group"))
def test_an_empty_group(method, design):
    with pytest.raises(SvyCausalError, match="group is empty"):
        method(design.subset("t == 1"))


CALLS = {
    "chisq": lambda d: [(test := sc.svy_chisq("f + I(x1 > 0)", d)).statistic, test.df1],
    "prop": lambda d: sc.svy_prop("yb + I(x1 > 0) + f", d, by="t").tidy()[["estimate", "se"]],
    "km": lambda d: sc.svy_km("Surv(x2 + x1, yb) ~ t", d, times=[30, 50]).tidy()[
        ["estimate", "se"]
    ],
    "ttest": lambda d: sc.svy_ttest("x1 + yb ~ t", d).tidy()[["estimate", "se"]],
    "table_one": lambda d: sc.svy_table_one("x1", d, by="t").to_frame().filter(regex="mean|sd"),
    "margins": lambda d: (
        sc.svy_glm("yb ~ t + x1 + f + I(x2^2)", d, "binomial").margins("f * t").se()
    ),
    "effects": lambda d: (
        sc.svy_glm("yb ~ t + x1 + f + I(x2^2)", d, "binomial").marginal_effects().se()
    ),
}


@over(CALLS, "call")
def test_the_input_grid(call, data, design):
    expected = call(design)
    for changed in (
        *(convert(data) for convert in DTYPES.values()),
        data.sample(frac=1, random_state=0).assign(w=lambda d: d.w * 1e6),
        [data] * 3,
    ):
        assert_allclose(call(clustered(changed)), expected, rtol=1e-6)
    out = data.index % 11 == 0
    for changed in (data.assign(x1=data.x1.mask(out)), data.assign(w=data.w.mask(out, 0))):
        assert_allclose(call(clustered(changed)), call(design.subset(~out)))
    with pytest.raises(SvyCausalError, match="Did you mean 'xx1'"):
        call(clustered(data.rename(columns={"x1": "xx1"})))
    with pytest.raises(SvyCausalError, match="No rows are left"):
        call(clustered(data.assign(x1=np.nan)))
