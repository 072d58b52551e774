"""Entropy balancing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError
from tests.helpers import FORMULA, assert_same_result, clustered, simulated
from tests.variants import CALLS


@pytest.mark.parametrize("estimand", ["ATT", "ATC", "ATE"])
def test_entropy_weights_are_the_nearest_that_balance(estimand):
    data = simulated(90)
    rows = sc.svy_ipw("~ t | x1 + x2", clustered(data), method="entropy", estimand=estimand).data
    x = np.column_stack([np.ones(90), data.x1, data.x2 / 40])
    target = data.w * {"ATT": data.t, "ATC": 1 - data.t, "ATE": 1}[estimand]
    for members in (data.t == 0, data.t == 1):
        w = data.w[members].to_numpy()
        found = optimize.minimize(
            lambda a, w=w: a @ np.log(a / w), w, jac=lambda a, w=w: np.log(a / w) + 1,
            method="SLSQP", bounds=[(1e-9, None)] * len(w), tol=1e-14, options={"maxiter": 500},
            constraints=optimize.LinearConstraint(x[members].T, target @ x, target @ x),
        )  # fmt: skip
        assert_allclose(rows.final_weight[members], found.x, rtol=1e-3)


def test_impossible_balance_names_its_columns(data):
    design = clustered(
        data.assign(z=data.t + data.x1 / 99, f=data.f.mask((data.t == 1) & (data.index < 30), "d"))
    )
    with pytest.raises(SvyCausalError, match=r"impossible.*means of z\."):
        sc.svy_ipw("y ~ t | z + x2", design, method="entropy", estimand="ATT")
    with pytest.raises(SvyCausalError, match=r"impossible.*t = 0.*f\[d\]"):
        sc.svy_ipw(FORMULA, design, method="entropy", estimand="ATT")


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_that_the_target_lacks_gets_no_weight(level, design):
    design = design.subset(f"t == 0 | f != '{level}'")
    for whole in (design, design.as_replicates()):
        found, expected = (
            CALLS["entropy"](d, estimand="ATT") for d in (whole, whole.subset(f"f != '{level}'"))
        )
        assert_same_result(found, expected, 1e-4)


def test_entropy_with_negative_replicate_weights(data):
    rng = np.random.default_rng(0)
    columns = {f"r{k}": data.w * rng.choice([-0.2, 1, 1, 2.2], 600) for k in range(8)}
    x, estimates = np.column_stack([np.ones(600), data.x1]), []
    for w in columns.values():
        controls, treated = w * (1 - data.t), w * data.t
        b = optimize.fsolve(
            lambda b, c=controls, t=treated: (c * np.exp(x @ b) - t) @ x, [0, 0], xtol=1e-12
        )
        estimates.append((treated - controls * np.exp(x @ b)) @ data.y / treated.sum())
    design = SurveyDesign.from_replicates(data.assign(**columns), "w", "r[0-9]", "brr")
    assert_allclose(
        sc.svy_ipw("y ~ t | x1", design, method="entropy", estimand="ATT").se(), np.std(estimates)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sc.svy_ipw(FORMULA, d, method="entropy", estimand="ATO"), "does not go with"),
    ],
)
def test_refusals(call, message, design):
    with pytest.raises(SvyCausalError, match=message):
        call(design)
