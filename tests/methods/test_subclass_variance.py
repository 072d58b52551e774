"""Subclassification's standard errors, against derivatives of the estimate written out here."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import logit

from svycausal import svy_subclass
from tests.helpers import clustered, covariance_by_derivatives

TARGETS = {"ATE": (0, 1), "ATT": (1,), "ATC": (0,)}
WEIGHTS = {
    "ATE": lambda t, e: np.where(t, 1 / e, 1 / (1 - e)),
    "ATT": lambda t, e: np.where(t, 1, e / (1 - e)),
    "ATC": lambda t, e: np.where(t, (1 - e) / e, 1),
}


def smoother(columns, weights):
    """The map from an outcome to its weighted regression's coefficients."""
    return np.linalg.solve((columns.T * weights) @ columns, columns.T * weights)


@pytest.mark.parametrize(
    ("estimand", "adjust", "link"),
    [
        ("ATE", False, "logit"),
        ("ATE", True, "logit"),
        ("ATE", False, "probit"),
        ("ATT", True, "logit"),
        ("ATC", False, "logit"),
    ],
)
def test_the_score_acts_as_a_weight_on_what_it_does_not_predict(estimand, adjust, link, data):
    """The gaps and shares move with the subclasses fixed, and the rest as under 1/e, 1/(1 - e)."""
    options = {"estimand": estimand, "adjust": adjust and "x1", "link": link, "trim": None}
    result = svy_subclass("y ~ t | x1 + x2", clustered(data), subclasses=3, **options)
    t, y, w = (data[name].to_numpy() for name in ("t", "y", "w"))
    subclasses = [(result.data.subclass == k).to_numpy() for k in (1, 2, 3)]
    final, in_target = result.data.final_weight.to_numpy(), np.isin(t, TARGETS[estimand])
    columns = np.c_[t, np.ones(len(t)), data.x1][:, : 2 + adjust]
    family = sm.families.Binomial(getattr(sm.families.links, link.title())())

    def scores(weights):
        model = sm.GLM(t, np.c_[np.ones(len(t)), data.x1, data.x2], family, var_weights=weights)
        return model.fit(method="newton", tol=1e-12).fittedvalues

    e, weight = scores(w), WEIGHTS[estimand]
    elasticity = np.abs(np.log(weight(t, e + 1e-6 * e * (1 - e)) / weight(t, e))) / 1e-6
    unpredicted, left_out = np.zeros((2, len(t)))
    for rows in subclasses:
        to_coef = smoother(columns[rows], w[rows])
        unpredicted[rows] = y[rows] - columns[rows] @ to_coef @ y[rows]
        leverage = np.diag(columns[rows] @ to_coef) * adjust
        left_out[rows] = to_coef[0] * unpredicted[rows] * leverage / (1 - leverage)
        # A score that is only shifted or stretched keeps its subclasses, so the line goes.
        for cell in (rows & (t == group) & (elasticity > 0) for group in (0, 1)):
            if cell.any():
                line = np.c_[np.ones(cell.sum()), logit(e[cell])]
                to_line = smoother(line, (final * elasticity)[cell])
                unpredicted[cell] -= line @ to_line @ unpredicted[cell]

    def statistic(frame):
        new, means = frame.w.to_numpy(), np.zeros(2)
        for rows in subclasses:
            gap = smoother(columns[rows], new[rows])[0] @ y[rows]
            gap += (frame.factor[rows] - 1) @ left_out[rows]
            shares = (new * in_target)[rows] / (new @ in_target)
            means += [shares @ (y[rows] + (group - t[rows]) * gap) for group in (1, 0)]
        change = weight(t, scores(new)) / weight(t, e) - 1
        means += [np.average(change * unpredicted, weights=final * (t == k)) for k in (1, 0)]
        return np.r_[means[0] - means[1], means]

    expected = np.sqrt(np.diag(covariance_by_derivatives(statistic, data)))
    assert_allclose(result.coef(), statistic(data.assign(factor=1.0))[0])
    assert_allclose(np.r_[result.se(), result.means().se()], expected, rtol=1e-5)
