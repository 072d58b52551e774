import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from svycausal import (
    SurveyDesign,
    SvyCausalError,
    SvyCausalWarning,
    svy_glm,
    svy_mean,
    svy_subclass,
)
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import parse_variable

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "a": [1.0, 2, NAN, 4],
        "b.c": [2.0, 0, 0, 3],
        "g": ["x", "y", None, "x^2 & !"],
        "my col": [1, 0, 1, 0],
    }
)


def evaluate(text, frame=FRAME):
    return Evaluator(frame)(parse_variable(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", [-1, -4, NAN, -16]),
        ("2^-a", [0.5, 0.25, NAN, 0.0625]),
        ("2^a^2", [2, 16, NAN, 65536]),
        ("a**2 - b.c", [-1, 4, NAN, 13]),
        ("a > 1 & b.c > 1", [0, 0, 0, 1]),
        ("a > 1 | b.c > 1", [1, 1, NAN, 1]),
        ("!a > 1", [1, 0, NAN, 0]),
        ("a^0", [1, 1, NAN, 1]),
        ("1 < a <= 2", [0, 1, NAN, 0]),
        ("a %in% c(1, 4) + 1", [2, 1, 1, 2]),
        ("a not in [1, 4]", [0, 1, 1, 0]),
        ("a.isin((1, 2)) and ~b.c.isna()", [1, 1, 0, 0]),
        ("g == 'x^2 & !'", [0, 0, NAN, 1]),
        ("ifelse(is.na(a), 0, a)", [1, 2, 0, 4]),
        ("ifelse(b.c > 0, a, NA)", [1, NAN, NAN, 4]),
        ("`my col` == TRUE", [1, 0, 1, 0]),
        ("Q('my col') + np.log(1L)", [1, 0, 1, 0]),
        ("center(a)", [-4 / 3, -1 / 3, NAN, 5 / 3]),
    ],
)
def test_expressions(text, expected):
    assert_allclose(evaluate(text), expected)


# Each strategy gives an expression in R's spelling, its binding power, and its value.
GRID = pd.DataFrame({"a": [-2.0, 0, 1, 3], "b.c": [1.0, 2, -1, 3]})
LEAVES = st.sampled_from(
    [
        ("a", 99, GRID["a"].values),
        ("b.c", 99, GRID["b.c"].values),
        ("sqrt(4 + 0 * a)", 99, np.full(4, 2.0)),
    ]
)
OPERATORS = {
    "|": (1, np.logical_or), "&": (2, np.logical_and), ">": (4, np.greater), "==": (4, np.equal),
    "+": (5, np.add), "-": (5, np.subtract), "*": (6, np.multiply),
}  # fmt: skip


def bracketed(part, binding):
    return part[0] if part[1] >= binding else f"({part[0]})"


def grow(parts):
    def infix(left, symbol, right, space):
        binding, function = OPERATORS[symbol]
        text = space.join(
            [bracketed(left, binding + (binding == 4)), symbol, bracketed(right, binding + 1)]
        )
        return text, binding, function(left[2], right[2]).astype(float)

    return st.one_of(
        st.builds(
            infix, parts, st.sampled_from(list(OPERATORS)), parts, st.sampled_from(["", " "])
        ),
        parts.map(lambda x: (f"{bracketed(x, 11)}^2", 10, x[2] ** 2)),
        parts.map(lambda x: (f"-{bracketed(x, 9)}", 9, -x[2])),
        parts.map(lambda x: (f"!{bracketed(x, 3)}", 3, 1.0 * (x[2] == 0))),
    )


@given(st.recursive(LEAVES, grow, max_leaves=10))
def test_an_expression_with_the_fewest_brackets_keeps_its_value(expression):
    assert_allclose(evaluate(f"0 * a + ({expression[0]})", GRID), expression[2])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(f) + I(x1**2) + np.log(x2)",
        "y ~ C(f, Treatment(reference='b')) * Q('x1')",
        "y ~ C(f, Sum) + standardize(x2) + center(x1)",
        "y ~ C(f, Helmert)",
        "y ~ C(f, Poly)",
        "y ~ C(f, Diff)",
        "y ~ C(f, levels=['c', 'a', 'b']) + bs(x2, df=4)",
        "y ~ cr(x2, df=4) - 1",
    ],
)
def test_patsy_spellings(formula, data, design):
    y, x = patsy.dmatrices(formula, data)
    expected = sm.WLS(y, x, weights=data.w).fit().params
    assert_allclose(np.sort(svy_glm(formula, design).coef()), np.sort(expected), rtol=1e-7)


@pytest.mark.parametrize(
    "formula", ["y ~ f:C(t)", "y ~ x1:f + f:C(t)", "y ~ 0 + f:x1 + C(t)", "y ~ f * C(t) * x1"]
)
def test_interactions_span_what_patsy_spans(formula, data, design):
    y, x = patsy.dmatrices(formula, data)
    expected = sm.WLS(y, x, weights=data.w).fit().fittedvalues
    assert_allclose(svy_glm(formula, design).predict()["estimate"], expected, atol=1e-9)


def test_row_labels(design):
    names = svy_glm("y ~ f * x1 + I(x2^2) + poly(x2, 1)", design).coef().index.tolist()
    assert names == [
        "Intercept",
        "f[b]",
        "f[c]",
        "x1",
        "I(x2^2)",
        "poly(x2, 1)[1]",
        "f[b]:x1",
        "f[c]:x1",
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1^2", r"I\(x1\^2\)"),
        ("y ~ x1 > 2", r"wrap arithmetic"),
        ("y ~ x1 x2", "unexpected"),
        ("y ~ lgo(x2)", "Did you mean 'log'"),
        ("y ~ log(x2", "not closed"),
        ("y + 1 ~ x1", r"I\(y \+ 1\)"),
        ("y ~ I(f == 'B')", "Did you mean 'b'"),
        ("y ~ I(x1 == 'a')", "quoted text"),
        ("y ~ log(f)", "must be numeric"),
        ("y ~ log(x2 - 18)", "is infinite in"),
        ("y ~ np.sqrt(x2, x1)", "takes 1 argument"),
        ("y ~ y", "is the outcome"),
        ("y ~ . - x3", "x3"),
        ("y ~ t | x1", "no group part"),
        ("y ~ " + "I(" * 51 + "x1" + ")" * 51, "limit of 50"),
        ("y ~ I(" + "-" * 500 + "x1)", "limit of 100"),
        ("y ~ " + "x1 + " * 30_000 + "x2", "limit of 100,000"),
        ("y ~ " + " * ".join(f"I(x1 + {k})" for k in range(30)), "limit of 3,000 terms"),
        ("y ~ (" + " + ".join(f"I(x1 + {k})" for k in range(30)) + ")^9", "limit of 3,000 terms"),
        ("y ~ factor(x2):cut(x1, 90):f", "limit of 3,000"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(formula, message, design):
    with pytest.raises(SvyCausalError, match=message):
        svy_glm(formula, design)


def test_a_missing_bar_is_shown(design):
    with pytest.raises(SvyCausalError, match=r"y ~ t \| x1 \+ x2"):
        svy_subclass("y ~ t + x1 + x2", design)


def test_long_formulas_within_the_limits_work():
    values = np.random.default_rng(0).normal(size=(900, 601))
    frame = pd.DataFrame(values, columns=["y", *(f"x{k}" for k in range(600))])
    terms = " + ".join(frame.columns[1:])
    assert len(svy_glm(f"y ~ {terms}", SurveyDesign(frame)).coef()) == 601
    assert_allclose(
        svy_mean(f"~I({terms})", SurveyDesign(frame)).coef(), values[:, 1:].sum(axis=1).mean()
    )


def test_a_list_with_an_unknown_level_warns():
    with pytest.warns(SvyCausalWarning, match="'X'"):
        assert_array_equal(evaluate("g %in% c('X', 'y')"), [0, 1, 0, 0])
