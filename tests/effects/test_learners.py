"""Cross-fitted learners."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError
from tests.helpers import FORMULA, assert_same_result, clustered
from tests.variants import CALLS, LEARNERS


@pytest.mark.parametrize(("estimand", "score"), [("ATE", "ATE"), ("ATT", "ATTE")])
def test_learners_equal_doubleml(estimand, score, data):
    import doubleml

    data = data.assign(fold=data.index % 3)
    splits = [(np.flatnonzero(data.fold != k), np.flatnonzero(data.fold == k)) for k in range(3)]
    theirs = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(data, "y", "t", ["x1", "x2"]), LEARNERS[1], LEARNERS[0], score=score
    )
    theirs.set_sample_splitting(splits).fit()
    ours = sc.svy_ipw(
        "y ~ t | x1 + x2",
        SurveyDesign(data),
        learners=LEARNERS,
        folds="fold",
        normalize=False,
        estimand=estimand,
    )
    assert_allclose(ours.coef(), theirs.coef, rtol=1e-7)
    assert_allclose(ours.se() * (599 / 600) ** 0.5, theirs.se, rtol=1e-7)


def test_folds_hold_whole_psus_and_get_the_weights(data):
    calls = []

    class Spy(LinearRegression):
        def fit(self, x, y, sample_weight):
            calls.append((x[:, 0], sample_weight))
            return super().fit(x, y, sample_weight)

    learners = make_pipeline(StandardScaler(), LogisticRegression()), Spy()
    sc.svy_ipw(FORMULA, clustered(data), learners=learners, estimand="ATT", folds=4)
    controls = data[data.t == 0].set_index("x1")
    assert len(calls) == 4 and not hasattr(learners[1], "coef_")
    for x1, weights in calls:
        assert_allclose(weights, controls.w[x1] / controls.w[x1].mean())
        seen = controls.assign(seen=controls.index.isin(x1)).groupby(["stratum", "psu"]).seen.mean()
        assert seen.value_counts().to_dict() == {1: 9, 0: 3}


@pytest.mark.parametrize("preset", ["boosting", "forest"])
def test_presets_find_what_linear_models_miss(preset):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 2000)
    t = rng.random(2000) < 0.2 + 0.15 * x**2
    design = SurveyDesign(pd.DataFrame({"x": x, "t": t, "y": t + x**2 + rng.normal(size=2000)}))
    linear = sc.svy_ipw("y ~ t | x", design, adjust=True)
    learnt = sc.svy_ipw("y ~ t | x", design, learners=preset, folds=2)
    assert linear.coef()["y"] > 1.6 and abs(learnt.coef()["y"] - 1) < 3 * learnt.se()["y"] < 0.25


def test_learners_repeat_with_any_workers(design):
    assert_same_result(CALLS["learners"](design, n_jobs=2), CALLS["learners"](design))
    assert CALLS["learners"](design, seed=1).coef()["y"] != CALLS["learners"](design).coef()["y"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: sc.svy_ipw(FORMULA, d, learners=(LEARNERS[0], KNeighborsRegressor())),
            "sample_weight",
        ),
        (lambda d: sc.svy_ipw(FORMULA, d, learners=LEARNERS[::-1]), "and then a regressor"),
        (lambda d: sc.svy_ipw(FORMULA, d, learners=LEARNERS, folds="yb"), "splits a PSU"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
