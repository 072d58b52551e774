"""Any text gives a result or the package's own error, and reaches nothing but the functions."""

import sys
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from svycausal import SvyCausalError, svy_glm, svy_mean
from svycausal.formula import functions
from svycausal.formula.learned import LEARNED
from svycausal.formula.terms import parse_regression
from tests.helpers import clustered, simulated

FRAME = simulated(60).assign(
    day=pd.date_range("2020-01-01", periods=60), gap=lambda d: d.x1.where(d.x1 > 0)
)
UNTOUCHED = FRAME.copy(deep=True)
SMALL = clustered(FRAME)
FUNCTIONS = [
    *(f for f in (*functions.ON_NUMBERS, *functions.ON_ANYTHING, *LEARNED) if f[0].isalpha()),
    *("ifelse", "isin", "between", "np.fmax", "np.ldexp", "np.add", "np.nan_to_num"),
]
ATOMS = [
    *("y", "t", "x1", "x2", "f", "day", "gap", "NA", "NULL", "Inf", "TRUE", "Sum", "'a'", "''"),
    *("0", "1", "2", "-1", "0.5", "1e308", "100000", "1" * 20, "'2020-02-01'", "c()"),
]
KEYWORDS = ["df", "knots", "levels", "labels", "out", "by", "degree", "ref", "sep", "na.rm"]
INFIX = ["+", "-", "*", "/", "^", ":", "%%", "%in%", "==", "<", ">=", "&", "|", "not in"]


def grow(parts):
    arguments = st.lists(
        parts | st.builds("{}={}".format, st.sampled_from(KEYWORDS), parts), max_size=3
    )
    return st.one_of(
        st.builds("({} {} {})".format, parts, st.sampled_from(INFIX), parts),
        st.builds("{}{}".format, st.sampled_from("-!"), parts),
        st.builds(lambda f, a: f"{f}({', '.join(a)})", st.sampled_from(FUNCTIONS), arguments),
    )


EXPRESSIONS = st.recursive(st.sampled_from(ATOMS), grow, max_leaves=6)
PIECES = st.sampled_from([*ATOMS, *INFIX, *"~(),.`[]=!", *(f + "(" for f in FUNCTIONS[::4])])
TEXTS = st.lists(PIECES, max_size=8).map(" ".join) | st.text(max_size=12)
USES = {
    "formula": lambda text: svy_glm(text, SMALL),
    "terms": lambda text: svy_glm(f"y ~ {text}", SMALL),
    "term": lambda text: svy_glm(f"y ~ x1 + I({text})", SMALL),
    "mean": lambda text: svy_mean(text, SMALL),
    "by": lambda text: svy_mean("y", SMALL, by=text),
    "subset": SMALL.subset,
    "assign": lambda text: SMALL.assign(z=text),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@settings(max_examples=250)
@given(EXPRESSIONS | TEXTS)
def test_any_text_gives_a_result_or_the_packages_own_error(use, text):
    try:
        result = use(text)
    except SvyCausalError as error:
        assert len(str(error)) > 20
    else:
        assert str(result)
    assert FRAME.equals(UNTOUCHED)


@pytest.mark.parametrize(
    "term",
    [
        "I(x1 %in% c(" + "1:100000, " * 5000 + "1))",
        "I(" + "(1:100000) + " * 5000 + "1)",
        "bs(x2, knots=seq(20, 60, 0.001))",
        "ns(x2, knots=seq(20, 60, 0.001))",
        "cr(x2, knots=seq(20, 60, 0.001))",
        "poly(x1, 50):poly(x2, 30):bs(y, 40)",
        "(" + "+".join(f"I(x1+{k})" for k in range(2000)) + ")^2",
    ],
    ids=lambda text: text[:20],
)
def test_a_huge_request_is_refused_in_little_memory(term):
    tracemalloc.start()
    try:
        with pytest.raises(SvyCausalError, match="limit"):
            svy_glm(f"y ~ {term}", SMALL)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "eval('1') + x1",
        "open('notes.txt')",
        "x1.__class__",
        "x1.tofile('notes.txt')",
        "np.save('notes.txt', x1)",
        "np.load('notes.txt')",
        "np.testing(x1)",
        "np.add.reduce(x1)",
        "np.negative(x1, x2)",
        "np.negative(x1, out=x2)",
        "mean(x1, out=x2)",
        "np.matmul(x1, x2)",
        "pd.read_csv('notes.txt')",
        "base::system('ls')",
        "(lambda: x1)()",
        "x1[0]",
        "SMALL",
    ],
)
def test_nothing_but_the_listed_functions_can_be_reached(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    modules = set(sys.modules)
    with pytest.raises(SvyCausalError):
        SMALL.assign(z=text)
    assert set(sys.modules) == modules and not list(tmp_path.iterdir())
    assert FRAME.equals(UNTOUCHED)


def test_numpys_functions_are_elementwise_ones():
    others = [name for name, f in functions.NUMPY.items() if not isinstance(f, np.ufunc)]
    assert others == ["nan_to_num"] and "log" in functions.NUMPY and "matmul" not in functions.NUMPY


def grow_terms(parts):
    return st.builds("({} {} {})".format, parts, st.sampled_from("+*:/"), parts) | st.builds(
        "({})^{}".format, parts, st.integers(1, 3)
    ).map("({})".format)


@given(st.recursive(st.sampled_from("abcd"), grow_terms, max_leaves=6), st.sampled_from("abcd"))
def test_terms_expand_as_in_formulaic(terms, removed):
    text = f"{terms} - {removed}"
    expected = [{f.expr for f in term.factors} for term in formulaic.Formula(text)][1:]
    found = [
        {v.label for v in term} for term in parse_regression(f"y ~ {text}", []).covariates.terms
    ]
    assert sorted(map(sorted, found)) == sorted(map(sorted, expected))
    assert list(map(len, found)) == list(map(len, expected))
