"""The terms of a weighted estimate's variance that plain derivatives in the weights do not show."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from svycausal import SurveyDesign, svy_direct, svy_ipw
from tests.helpers import clustered, covariance_by_derivatives


def hat_matrix(x, weights):
    return x @ np.linalg.solve((x.T * weights) @ x, x.T * weights)


def probabilities(x, indicators, weights):
    """Of each column of the indicators, from a multinomial logit."""
    count = indicators.shape[1] - 1
    b = np.zeros((count, x.shape[1]))
    for _ in range(8):
        p = softmax(np.c_[x @ b.T, np.zeros(len(x))], axis=1)
        spread = p[:, :-1, None] * (np.eye(count) - p[:, None, :-1])
        hessian = np.einsum("i,ikl,ia,ib->kalb", weights, spread, x, x).reshape(b.size, -1)
        score = ((indicators - p)[:, :-1].T * weights) @ x
        b += np.linalg.solve(hessian, score.ravel()).reshape(b.shape)
    return p


def test_entropy_residuals_get_the_variance_of_their_errors(data, design):
    """Bell and McCaffrey's factor, from the hat matrix of the regression that balance acts as."""
    result = svy_ipw("y ~ t | x1 + x2", design, method="entropy", estimand="ATT")
    x, y, treated = np.c_[np.ones(len(data)), data.x1, data.x2], data.y.to_numpy(), data.t == 1
    a = result.data.final_weight[~treated].to_numpy()
    b = np.linalg.solve((x[~treated].T * a) @ x[~treated], (x[~treated].T * a) @ y[~treated])
    residuals = y - x @ b
    kept = ((np.eye(len(a)) - hat_matrix(x[~treated], a)) ** 2).sum(axis=1)

    def effect(frame):
        controls = (frame.factor[~treated] - 1) @ (a * residuals[~treated] / np.sqrt(kept))
        return np.average(residuals[treated], weights=frame.w[treated]) - controls / a.sum()

    assert_allclose(result.vcov(), covariance_by_derivatives(effect, data), rtol=1e-6)


def test_augmented_residuals_count_as_if_left_out_under_uneven_scores(data):
    """An outcome's whole weight, as a residual and through the model, is over 1 - h."""
    data = data.assign(e=1 / (1 + np.exp(0.5 - data.x1)))
    x, y, t, w = np.c_[np.ones(len(data)), data.x1, data.x2], *data[["y", "t", "w"]].to_numpy().T
    odds = (1 - t) * (data.e / (1 - data.e)).to_numpy()

    def outcome_weights(weights):
        target, controls = (weights * each / (weights @ each) for each in (t, odds))
        return target - controls - (target - controls) @ hat_matrix(x, weights * (1 - t))

    hat = hat_matrix(x, w * (1 - t))
    left_out = outcome_weights(w) * (y - hat @ y) * (1 / (1 - np.diag(hat)) - 1)
    expected = covariance_by_derivatives(
        lambda frame: outcome_weights(frame.w.to_numpy()) @ y + frame.factor @ left_out, data
    )
    result = svy_ipw("y ~ t | x1 + x2", clustered(data), estimand="ATT", scores="e", adjust=True)
    assert_allclose(result.coef(), outcome_weights(w) @ y)
    assert_allclose(result.vcov(), expected, rtol=1e-6)


def test_a_capped_weight_does_not_move_with_the_score(data, design):
    x, groups = np.c_[np.ones(len(data)), data.x1], np.c_[data.t, 1 - data.t]

    def factors(frame):
        return (groups / probabilities(x, groups, frame.w.to_numpy())).sum(axis=1)

    cap = np.quantile(factors(data), 0.9)

    def effect(frame):
        final = groups.T * frame.w.to_numpy() * np.minimum(factors(frame), cap)
        return np.subtract(*(final @ data.y / final.sum(axis=1)))

    result = svy_ipw("y ~ t | x1", design, cap=0.9)
    assert_allclose(result.coef(), effect(data))
    assert_allclose(result.vcov(), covariance_by_derivatives(effect, data), rtol=1e-5)


@pytest.mark.parametrize(("group", "options"), [("t", {}), ("f", {"compare": "all"})])
def test_calibration_leaves_an_unweighted_score_alone(group, options, data):
    x, totals = np.c_[np.ones(len(data)), data.x1], {0: 55, 1: 45}
    groups = 1.0 * (data[group].to_numpy()[:, None] == np.unique(data[group]))

    def effects(frame):
        weights = frame.w * frame.yb.map(totals) / frame.groupby("yb").w.transform("sum")
        final = (groups / probabilities(x, groups, frame.factor.to_numpy())).T * weights.to_numpy()
        means = final @ data.y / final.sum(axis=1)
        return means[1:] - means[0]

    design = clustered(data).poststratify("yb", totals)
    result = svy_ipw(f"y ~ {group} | x1", design, ps_weights="unweighted", **options)
    assert_allclose(result.vcov(), covariance_by_derivatives(effects, data), rtol=1e-5)


def test_the_conditional_variance_of_a_normalised_mean_ignores_the_origin(data):
    """(A.1) for a ratio takes the outcome about its mean, so a constant adds nothing."""
    design = SurveyDesign(data.assign(shifted=data.y + 100), "w")
    result = svy_direct("y + shifted ~ t | x1 + x2", design, normalize=True, variance="paper")
    assert_allclose(*result.se())


def test_a_hazard_ratio_moves_with_the_groups_total_weights(data):
    """The hazards cross, so the Cox coefficient depends on each group's share of the weight."""
    data = data.assign(time=np.exp(data.x1 * np.where(data.t == 1, 3, 0.3)), e=0.5)

    def analyse(frame):
        return svy_ipw(
            "Surv(time, yb) ~ t | x2", clustered(frame), scores="e", effect="hazard_ratio"
        )

    expected = covariance_by_derivatives(lambda frame: analyse(frame).coef(), data)
    assert_allclose(analyse(data).vcov(), expected, rtol=1e-5)
