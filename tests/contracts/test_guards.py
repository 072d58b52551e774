"""The manual's example estimator gets the guards with no line of its own, and can opt out."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from svycausal.analysis.pipeline import run
from svycausal.design.sample import Inputs
from svycausal.formula.terms import parse_comparison
from tests.helpers import clustered, said, simulated
from tests.imputed import versions

MANUAL = Path(__file__).parents[2] / "docs" / "developing.md"
CODE = "\n".join(re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL))

DATA = simulated().assign(y=lambda data: np.exp(data.y / 4))
# The guard, the data that need it, and words of its warning
CASES = {
    "a constant": ("constant outcome", DATA.assign(y=0.1), "no variation"),
    "one row": ("lone group", DATA.assign(t=(DATA.index == 3) * 1), "one row or one PSU"),
    "one PSU": ("lone group", DATA.assign(t=(DATA.index % 12 == 3) * 1), "one row or one PSU"),
    "only events": ("no events", DATA.assign(y=DATA.yb | DATA.t), "one value where t = 1"),
    "no events in the first": (
        "no events",
        DATA.assign(y=DATA.yb * (1 - DATA.t)),
        "one value where t = 1",
    ),
    "no events in the second": (
        "no events",
        DATA.assign(y=DATA.yb * DATA.t),
        "one value where t = 0",
    ),
    "a count of 0": ("no events", DATA.assign(y=DATA.x2 * DATA.t), "one value where t = 0"),
    "1 and 2": ("no events", DATA.assign(y=1 + DATA.yb * DATA.t), "one value where t = 0"),
    "no events at all": ("constant outcome", DATA.assign(y=0), "no variation"),
}


@pytest.fixture(scope="module")
def manual():
    """The names that the manual's code defines."""
    names = {"__name__": "__main__"}
    exec(compile(CODE, MANUAL.name, "exec"), names)
    return SimpleNamespace(**names)


def fit_example(manual, design, unguarded=None, by=None):
    """Return the example's result and its warnings, with some guards off if asked."""

    class Unguarded(manual.RatioOfMeans):
        def fit(self, sample):
            return replace(super().fit(sample), unguarded=unguarded)

    estimator_class = manual.RatioOfMeans if unguarded is None else Unguarded
    estimator = estimator_class(Inputs(formula=parse_comparison("y ~ t", [])))
    return said(run, estimator, design, manual.RatioOfMeansResult, n_jobs=None, by=by)


def has_no_test(result):
    return result.tidy()[["p", "lower", "upper"]].isna().all(axis=None)


def test_the_example_says_nothing_of_guards():
    assert not re.search(r"guard|magnitude|lone|warning", CODE)


def test_sound_data_get_a_test_and_no_warning(manual):
    result, warnings = fit_example(manual, clustered(DATA))
    assert result.tidy().notna().all(axis=None) and not warnings


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("replicated", [False, True])
def test_the_example_is_guarded(case, replicated, manual):
    _, data, words = CASES[case]
    design = clustered(data)
    result, warnings = fit_example(manual, design.as_replicates() if replicated else design)
    assert words in warnings and has_no_test(result)
    assert "Warning" in str(result)


def test_a_guard_marks_only_the_subgroup_that_needs_it(manual):
    design = clustered(DATA.assign(y=DATA.y.mask(DATA.f == "b", 0.1)))
    result, warnings = fit_example(manual, design, by="f")
    assert "In f[b]: The sample shows no variation" in warnings
    assert result.pvalue().isna().tolist() == [False, True, False]


@pytest.mark.parametrize("case", ["a constant", "one row", "only events"])
def test_an_estimator_opts_out_of_one_guard_by_name(case, manual):
    guard, data, words = CASES[case]
    result, warnings = fit_example(manual, clustered(data), unguarded=[guard])
    assert words not in warnings and not has_no_test(result)

    other_guards = {"constant outcome", "lone group", "no events"} - {guard}
    result, warnings = fit_example(manual, clustered(data), unguarded=other_guards)
    assert words in warnings and has_no_test(result)


def test_the_examples_member_pools_imputations_and_stacks_subgroups(manual):
    frames = [frame.assign(t=(frame.x1 > 0) * 1) for frame in versions(DATA)]
    result, _ = fit_example(manual, clustered(frames), by="f")
    counts = pd.concat(frames).groupby(["f", "t"]).size() / len(frames)
    assert result.sizes().loc[("f[b]", "t = 1"), "rows"] == pytest.approx(counts["b", 1])
    pd.testing.assert_frame_equal(result["b"].sizes(), result.sizes().loc["f[b]"])
