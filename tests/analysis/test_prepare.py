"""A two-step estimator's first step sees no outcome, and is shared only where that is safe."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.analysis.pipeline import run
from svycausal.design.sample import Inputs
from svycausal.formula.terms import parse_comparison
from svycausal.inference.inference import Row
from svycausal.numerics.estimate import mean
from tests.helpers import clustered, simulated
from tests.imputed import rubin, versions

DATA = simulated()
OUTCOMES_DIFFER = versions(DATA, ["y"])
# The imputations, and how many times the first step must run on them
CASES = {
    "the outcome": (OUTCOMES_DIFFER, 1),
    "the outcome and an unused column": (versions(DATA, ["y", "x2"]), 1),
    "a covariate": (versions(DATA, ["y", "x1"]), 3),
    "the group": ([frame.assign(t=(frame.y > 1.5) * 1) for frame in OUTCOMES_DIFFER], 3),
    "the rows that have an outcome": (
        [*OUTCOMES_DIFFER[:2], DATA.assign(y=DATA.y.mask(DATA.index < 30))],
        2,
    ),
}


@dataclass(frozen=True)
class AboveTheMedian:
    """The difference of means among rows whose x1 is above its median, which `prepare` finds."""

    inputs: Inputs = field(default=Inputs(formula=parse_comparison("y ~ t | x1", [])))
    title: str = "Difference above the median"
    prepared_on: list = field(default_factory=list)

    def prepare(self, sample):
        self.prepared_on.append(sample)
        (covariate,) = sample.formula.covariates.variables
        return sample.numbers(covariate) > np.median(sample.numbers(covariate))

    def fit(self, sample, is_above):
        y = sample.single_outcome()
        weights = sample.weights * is_above
        first, second = (mean(weights * mask, y.values) for mask in sample.groups.masks)
        return Fitted(sample=sample, estimates={MAIN: Labelled([Row(y.name)], first - second)})


def above_the_median(design):
    return run(AboveTheMedian(), design, sc.Result, n_jobs=None)


def samples_prepared_on(design, by=None):
    estimator = AboveTheMedian()
    run(estimator, design, sc.Result, n_jobs=None, by=by)
    return estimator.prepared_on


@pytest.mark.parametrize("data", [DATA, OUTCOMES_DIFFER], ids=["plain", "imputed"])
def test_prepare_sees_no_outcome(data):
    (sample,) = samples_prepared_on(clustered(data))
    assert sample.outcomes() == []
    assert {variable.label for variable in sample.values} == {"t", "x1"}


def test_a_shared_step_cannot_read_a_column_that_differs():
    (sample,) = samples_prepared_on(clustered(versions(DATA, ["y", "x2"])))
    assert not {"y", "x2"} & set(sample.survey.data.columns)


@pytest.mark.parametrize("case", CASES)
def test_the_step_is_shared_only_if_outcomes_alone_differ(case):
    frames, steps = CASES[case]
    assert len(samples_prepared_on(clustered(frames))) == steps


def test_each_subgroup_has_its_own_step():
    samples = samples_prepared_on(clustered(OUTCOMES_DIFFER), by="f")
    assert [len(sample) for sample in samples] == DATA.groupby("f").size().tolist()


def test_a_subset_on_the_imputed_outcome_shares_nothing():
    assert len(samples_prepared_on(clustered(OUTCOMES_DIFFER).subset("y > 0"))) == 3


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "method",
    [
        above_the_median,
        lambda design: sc.svy_ipw("y ~ t | x1", design),
        lambda design: sc.svy_match("y ~ t | x1", design),
        lambda design: sc.svy_subclass("y ~ t | x1", design, subclasses=3),
    ],
    ids=["example", "ipw", "match", "subclass"],
)
def test_the_result_is_that_of_separate_fits_pooled_by_hand(method, case):
    frames, _ = CASES[case]
    estimates, within, between = rubin([method(clustered(frame)) for frame in frames])
    result = method(clustered(frames))
    assert_allclose(result.coef(), estimates)
    assert_allclose(result.vcov(), within + between)
