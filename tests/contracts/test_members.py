"""Every public member of every result holds under by= and imputations.

The members are found by introspection, so a new one is tested without being listed.
"""

import inspect
import re
from collections.abc import Mapping
from dataclasses import asdict
from numbers import Real

import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import svycausal as sc
from svycausal import SvyCausalError
from tests.contracts.estimators import ESTIMATORS
from tests.helpers import clustered, simulated
from tests.imputed import versions

LEVEL = "west"

# The arguments of the members that need some, or that do more with some, given the result.
ARGUMENTS = {
    "at_risk": lambda result: [[30, 50]],
    "balance": lambda result: ["~ z"],
    "contrast": lambda result: [{result.coef().index[0]: 2}],
    "difference": lambda result: ["full", "corrected"],
    "heterogeneity": lambda result: [[re.sub(r"^half\[\w+\]:", "", result.coef().index[0])]],
    "margins": lambda result: ["f"],
    "profile": lambda result: ["f"],
    "rmst": lambda result: [50],
    "trend": lambda result: ["f"],
}
# Each words the report that to_markdown() words. They are slow, so they meet the hardest case only.
FILE_EXPORTS = {"to_docx": "table.docx", "to_excel": "table.xlsx"}
EXPORTS = {*FILE_EXPORTS, "to_html", "to_latex", "summary"}
NEEDS_SUBGROUPS = {"heterogeneity", "subgroups"}
# by= and subset() word a subset in their own ways. A warning may quote one imputation, or name a
# descriptive statistic's row by its subgroup.
LINES_THAT_MAY_DIFFER = re.compile(r"^- Subset:|^- Dropped:|^Warning:.*(for example:|no variation)")

DATA = simulated(480).assign(
    half=lambda data: np.where(data.index % 5 < 2, "east", LEVEL),
    z=lambda data: data.x1 + np.sin(data.index),
)
IMPUTED = versions(DATA, ["x1", "z"], count=2)
# Here the model's variables are complete, so the imputations may share a stage.
ONLY_Z_IMPUTED = versions(DATA, ["z"], count=2)


def members_of(result):
    return [name for name in dir(result) if not name.startswith("_") and name not in EXPORTS]


def use(result, name):
    """Return a member's value, or the SvyCausalError with which it refuses."""
    try:
        member = getattr(result, name)
        if not callable(member):
            return member
        if name == "plot":
            return member(ax=Figure().subplots())
        return member(*arguments_of(member, name, result))
    except SvyCausalError as error:
        return error


def arguments_of(member, name, result):
    arguments = ARGUMENTS[name](result) if name in ARGUMENTS else []
    try:
        inspect.signature(member).bind(*arguments)
    except TypeError:
        pytest.fail(
            f"{type(result).__name__}.{name}() needs arguments. Add them to ARGUMENTS in "
            "tests/contracts/test_members.py."
        )
    return arguments


def values_of(result, without=()):
    return {name: use(result, name) for name in members_of(result) if name not in without}


def refused(value):
    return isinstance(value, SvyCausalError)


def follow_the_way_out(result, refusal):
    """Run what a refusal offers: result[level].member, or another member of the same result."""
    in_subgroup = re.search(r"result\['(\w+)'\]\.(\w+)", str(refusal))
    other_member = re.search(r"Use (\w+)(\(\))?\.", str(refusal))
    assert in_subgroup or other_member, f"The refusal names no way out: {refusal}"
    if in_subgroup:
        result = result[in_subgroup[1]]
    value = use(result, in_subgroup[2] if in_subgroup else other_member[1])
    if refused(value):  # a member may have no meaning for subgroups, nor for imputations
        follow_the_way_out(result, value)


def as_frame(value):
    """Return whatever a member gives as a frame that holds its numbers."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return pd.DataFrame(value)
    if isinstance(value, sc.Result):
        return value.tidy()
    if isinstance(value, sc.Flow):  # a domain is a reason for loss, whereas a subset is a step
        return value.to_frame()[["remaining"]].iloc[[0, -1]].reset_index(drop=True)
    if isinstance(value, sc.Balance | sc.Report):
        return value.to_frame()
    if isinstance(value, sc.SurveyDesign):
        return value.data
    if isinstance(value, sc.WaldTest):
        return pd.DataFrame([asdict(value)])
    if isinstance(value, Axes):
        points = [line.get_xydata().ravel() for line in value.lines]
        return pd.DataFrame({"drawn": np.concatenate([[], *points])})
    if isinstance(value, Mapping):
        frames = {key: as_frame(entry) for key, entry in value.items()}
        return pd.concat(frames) if frames else pd.DataFrame()
    if isinstance(value, str):
        lines = [line for line in value.splitlines() if not LINES_THAT_MAY_DIFFER.search(line)]
        return pd.DataFrame({"line": lines})
    assert isinstance(value, Real), f"Teach as_frame() to read a {type(value).__name__}."
    return pd.DataFrame({"value": [value]})


def in_any_order(frame):
    """Sort each column of a frame that has a block of rows for each imputation."""
    if "imputation" not in frame and frame.index.is_unique:
        return frame
    numbers = frame.select_dtypes("number").drop(columns="imputation", errors="ignore")
    return pd.DataFrame(np.sort(numbers.to_numpy(float), axis=0), columns=numbers.columns)


def assert_same_values(found, expected, arrange=lambda frame: frame):
    for name, value in expected.items():
        assert refused(found[name]) == refused(value), name
        if not refused(value):
            frames = arrange(as_frame(found[name])), arrange(as_frame(value))
            pd.testing.assert_frame_equal(*frames, rtol=1e-6, atol=1e-9, obj=name)


@pytest.fixture(scope="module", params=ESTIMATORS)
def estimator(request):
    return ESTIMATORS[request.param]


@pytest.fixture(scope="module")
def results(estimator):
    plain = clustered(DATA)
    imputed = clustered(IMPUTED)
    return {
        "plain": estimator(plain),
        "by=": estimator(plain, by="half"),
        "imputations": estimator(imputed),
        "both": estimator(imputed, by="half"),
    }


@pytest.fixture(scope="module")
def values(results):
    return {case: values_of(result) for case, result in results.items()}


def test_by_gives_the_methods_own_class(results):
    plain = results["plain"]
    assert type(results["imputations"]) is type(plain)
    for result in (results["by="], results["both"]):
        assert isinstance(result, type(plain))
        assert type(result[LEVEL]) is type(plain)
        assert members_of(result) == members_of(plain)
        assert list(result.subgroups) == ["east", LEVEL]


@pytest.mark.parametrize("case", ["by=", "imputations", "both"])
def test_a_member_keeps_its_type_or_names_the_way_out(case, results, values):
    for name, plain in values["plain"].items():
        value = values[case][name]
        if name in NEEDS_SUBGROUPS:
            assert refused(value) == (case == "imputations"), f"{name}: {value}"
        elif refused(plain):  # it does not apply to the registered call
            assert refused(value), name
        elif refused(value):
            follow_the_way_out(results[case], value)
        else:
            assert isinstance(value, Real if isinstance(plain, Real) else type(plain)), name


def test_the_exports_take_subgroups_and_imputations(results, tmp_path):
    result = results["both"]
    assert isinstance(result.summary(), sc.Report)
    assert LEVEL in result.to_html() and LEVEL in result.to_latex()
    for name, file in FILE_EXPORTS.items():
        getattr(result, name)(tmp_path / file)
        assert (tmp_path / file).stat().st_size > 0


def test_a_subgroups_members_are_those_of_a_fit_on_the_subset(estimator, results):
    subset = estimator(clustered(IMPUTED).subset(f"half == '{LEVEL}'"))
    assert_same_values(values_of(results["both"][LEVEL]), values_of(subset))


def test_no_member_depends_on_the_order_of_the_imputations(estimator, values):
    backward = values_of(estimator(clustered(IMPUTED[::-1])))
    assert_same_values(backward, values["imputations"], in_any_order)


def test_nor_when_only_a_variable_outside_the_model_is_imputed(estimator):
    slow = {"plot", "to_markdown"}  # neither is asked about z
    forward = values_of(estimator(clustered(ONLY_Z_IMPUTED)), without=slow)
    backward = values_of(estimator(clustered(ONLY_Z_IMPUTED[::-1])), without=slow)
    assert_same_values(backward, forward, in_any_order)


def test_a_member_without_registered_arguments_says_where_to_add_them():
    class NewResult:
        def tail(self, share):
            return share

    with pytest.raises(pytest.fail.Exception, match=r"NewResult.tail\(\) needs .* ARGUMENTS"):
        values_of(NewResult())
