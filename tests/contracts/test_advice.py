"""What a message suggests runs and is right, and no argument is overruled in silence."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import ensemble, linear_model, neighbors, pipeline, preprocessing

import svycausal as sc
from tests.helpers import FORMULA, assert_same_result, clustered, flat, said


def refusal(call, *args, **options):
    with pytest.raises(sc.SvyCausalError) as caught:
        call(*args, **options)
    return str(caught.value)


def test_a_formula_without_a_bar_is_shown_both_ways(design):
    as_regression, as_score = re.findall(
        r"write '(.*?)'", refusal(sc.svy_match, "y ~ t + x1", design)
    )
    assert (as_regression, as_score) == ("y ~ t | x1", "~ y | t + x1")
    score_model = re.findall(r"write '(.*?)'", refusal(sc.svy_match, "t ~ x1 + x2", design))[1]
    assert len(sc.svy_match(score_model, design).pairs) == design.data.t.sum()
    assert "'~ t | .'" in refusal(sc.svy_ipw, "t ~ .", design)
    assert "svy_regress" in refusal(sc.svy_ttest, "y ~ t + x1", design)
    assert "I(x2^3)" in refusal(sc.svy_glm, "y ~ x2^3", design)


@pytest.mark.parametrize("method", [sc.svy_match, sc.svy_ipw, sc.svy_subclass])
@pytest.mark.parametrize("outcome", ["Surv(x2, yb)", "survival::Surv(x2, yb == 1)"])
def test_a_survival_outcome_is_never_offered_as_the_group(method, outcome, design):
    text = refusal(method, f"{outcome} ~ t + x1", design, time=40)
    (offered,) = re.findall(r"write '(.*?)'", text)
    assert_same_result(*(method(x, design, time=40) for x in (offered, "Surv(x2, yb) ~ t | x1")))
    assert f"'{outcome} ~ group | .'" in refusal(method, f"{outcome} ~ .", design, time=40)


@pytest.mark.parametrize(
    "levels", [("Not imputed", "Imputed"), ("Reported", "Allocated"), ("No", "Yes"), (0, 4)]
)
def test_the_first_condition_offered_for_a_flag_marks_the_imputed(levels, data):
    design = clustered(data.assign(**{"pay flag": np.take(levels, data.copied)}))
    condition = re.search('"(.*?)"', refusal(sc.svy_matchbias, "y ~ t", design, "pay flag", "f"))[1]
    assert_same_result(*(sc.svy_matchbias("y ~ t", design, x, "f") for x in (condition, "copied")))


@pytest.mark.parametrize("levels", [("Survived", "Died"), ("living", "dead"), ("alive", "dead")])
def test_a_word_for_survival_is_the_censored_level(levels, data):
    design = clustered(data.assign(vital=np.take(levels, data.yb)))
    assert_same_result(*(sc.svy_cox(f"Surv(x2, {x}) ~ t", design) for x in ("vital", "yb")))


@pytest.mark.parametrize("levels", [("No", "Yes"), ("not readmitted", "readmitted")])
def test_the_first_condition_offered_for_a_status_marks_the_event(levels, data):
    design = clustered(data.assign(vital=np.take(levels, data.yb)))
    offered = re.findall('"(.*?)"', refusal(sc.svy_cox, "Surv(x2, vital) ~ t", design))
    assert len(offered) == 2
    assert_same_result(*(sc.svy_cox(f"Surv(x2, {x}) ~ t", design) for x in (offered[0], "yb")))


def test_blank_imputed_outcomes_are_blamed_on_the_outcome(data):
    for kept, kind in ((0, "imputed rows"), (1, "respondents")):
        design = clustered(data.assign(pay=data.y.where(data.copied == kept)))
        text = refusal(sc.svy_matchbias, "pay ~ t", design, "copied", "f")
        assert f"{(data.copied != kept).sum()} {kind} were dropped, for lack of pay" in text


def test_identifiers_are_offered_a_crossing_and_no_arithmetic(data):
    text = refusal(sc.SurveyDesign, data, "w", strata="stratum * psu")
    crossed = sc.SurveyDesign(data, "w", strata=re.findall("'(~.*?)'", text)[0])
    assert "12 strata" in str(crossed) and "I(" not in text


@pytest.mark.parametrize("method", [sc.svy_ipw, sc.svy_match, sc.svy_subclass])
@pytest.mark.parametrize("slope", [0.6, 0])
def test_scores_of_the_other_group_are_noticed(method, slope, data):
    chance = expit(-1 + slope * data.x1)
    t = (np.random.default_rng(0).random(len(data)) < chance) * 1
    design = clustered(data.assign(t=t, right=chance, wrong=1 - chance))
    expected, text = said(method, "y ~ t | 1", design, scores="right")
    assert "look like" not in text
    _, text = said(method, "y ~ t | 1", design, scores="wrong")
    mended = re.search("scores='(.*?)'", text)[1]
    assert_same_result(method("y ~ t | 1", design, scores=mended), expected)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "entropy"}, {"scores": "expit"}, {"cap": 0.999}, {"trim": 0.0001}],
    ids=str,
)
def test_each_remedy_for_extreme_weights_goes_with_the_options_in_use(options, data):
    chance = expit(-2 + 2.5 * data.x1)
    t = (np.random.default_rng(0).random(len(data)) < chance) * 1
    design, options = clustered(data.assign(t=t, expit=chance)), {"estimand": "ATT", **options}
    advice = re.search(
        r"too short\. Use (.*?)\.( |$)", said(sc.svy_ipw, "y ~ t | x1", design, **options)[1]
    )[1]
    values = {"method": "entropy", "estimand": "ATO", "trim": 0.1, "cap": 0.9}
    names = re.findall(r"(\w+)=", advice)
    assert names
    for name in names:
        assert np.isfinite(
            sc.svy_ipw("y ~ t | x1", design, **options | {name: values[name]}).se()
        ).all()


def test_a_focal_level_does_not_overrule_the_estimand(design):
    for method in (sc.svy_ipw, sc.svy_regress):
        options = {"compare": "all", "focal": "b"}
        assert "focal=" in refusal(method, "y ~ f | x1", design, estimand="ATE", **options)
        assert "ATT" in flat(method("y ~ f | x1", design, **options))


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        ("svy_ipw(F, d, scores='1 / (1 + exp(-x1))', link='probit')", "link="),
        ("svy_match(F, d, scores='1 / (1 + exp(-x1))', ps_weights='unweighted')", "ps_weights="),
        ("svy_ipw(F, d, folds=3)", "folds="),
        ("svy_oaxaca(F, d, bandwidth=2)", "bandwidth="),
        ("svy_dfl(F, d, statistics='mean', bandwidth=2)", "bandwidth="),
        ("svy_oaxaca(F, d, detail='level', blocks={'X': ['x1', 'x2']})", "blocks="),
        ("svy_oaxaca(F, d, reweight=True, reference='pooled')", "reference="),
        ("svy_matchbias('y ~ t', d, ['copied', 'yb'], 'f', method='ipw')", "cells="),
        ("d.as_replicates(replicates=200)", "replicates="),
        ("hot_deck(d.data, 'y', 'f', missing='copied', month='x2')", "month="),
    ],
)
def test_an_argument_without_effect_is_named(call, argument, design):
    assert argument in said(eval, call, {**vars(sc), "d": design, "F": FORMULA})[1]


def test_learners_honour_adjust(design):
    learners = linear_model.LogisticRegression(), linear_model.LinearRegression()
    result, text = said(sc.svy_ipw, FORMULA, design, learners=learners, adjust=False)
    assert "Adjustment: none" in flat(result) and "adjust=False" in text
    assert "all covariates" in flat(sc.svy_ipw(FORMULA, design, learners=learners))


def test_a_vote_of_one_learner_gets_the_weights_as_that_learner_does(design):
    logit, line = linear_model.LogisticRegression(), linear_model.LinearRegression()
    votes = (
        ensemble.VotingClassifier([("a", logit)], voting="soft"),
        ensemble.VotingRegressor([("a", line)]),
    )
    assert_same_result(*(sc.svy_ipw(FORMULA, design, learners=x) for x in (votes, (logit, line))))


def test_a_stack_is_taken_only_if_every_member_takes_weights(design):
    logit, line = linear_model.LogisticRegression(), linear_model.LinearRegression()
    stack = ensemble.StackingClassifier([("a", logit)], cv=2)
    scaled = pipeline.make_pipeline(preprocessing.StandardScaler(), stack)
    found = sc.svy_ipw(
        FORMULA, design, learners=(scaled, ensemble.StackingRegressor([("a", line)]))
    )
    assert_allclose(found.coef(), 1, atol=3 * found.se().iloc[0])
    unweighted = ensemble.StackingRegressor([("a", neighbors.KNeighborsRegressor())])
    assert "sample_weight" in refusal(sc.svy_ipw, FORMULA, design, learners=(logit, unweighted))


@pytest.mark.parametrize("formula", ["y ~ t + f", "y ~ t + relevel(f, 'a'):x1"])
def test_the_subgroups_own_factor_draws_no_warning_about_its_coding(formula, design):
    assert "differently" not in said(sc.svy_glm, formula, design, by="f")[1]


def test_margins_say_that_they_set_the_column_and_not_its_expression(design):
    fit = sc.svy_glm("y ~ I(x2 / 10) + factor(f)", design)
    assert "units of x2" in said(fit.marginal_effects, "I(x2 / 10)")[1]
    assert not said(fit.margins, "factor(f)")[1] and not said(fit.marginal_effects, "x2")[1]


def test_a_poisson_model_of_a_one_two_item_points_to_its_risk_ratio(design):
    design = design.assign(item="yb + 1")
    offered = re.findall(r"I\(.*?\)", said(sc.svy_glm, "item ~ t", design, "poisson")[1])
    assert_same_result(*(sc.svy_glm(f"{y} ~ t", design, "poisson") for y in (offered[1], "yb")))
