"""Calls with options that change an estimator's stages."""

from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import svycausal as sc
from tests.helpers import FORMULA

THREE = "y ~ f | x1 + x2 + t"
LEARNERS = (
    LogisticRegression(solver="newton-cholesky", tol=1e-10),
    DecisionTreeRegressor(max_depth=3, random_state=1),
)
CALLS = {
    "entropy": lambda d, **o: sc.svy_ipw(FORMULA, d, method="entropy", **o),
    "learners": lambda d, **o: sc.svy_ipw(FORMULA, d, learners=LEARNERS, **o),
    "all": lambda d, **o: sc.svy_ipw(THREE, d, compare="all", cap=0.99, **o),
    "learners, all": lambda d, **o: sc.svy_ipw(THREE, d, compare="all", learners=LEARNERS, **o),
    "regress, all": lambda d, **o: sc.svy_regress(THREE, d, compare="all", **o),
    "cem": lambda d, **o: sc.svy_match(FORMULA, d, method="cem", cutpoints={"x1": 3, "x2": 2}, **o),
    "calipers": lambda d, **o: sc.svy_match(FORMULA, d, caliper={"x2": 3}, link="probit", **o),
    "rates": lambda d, **o: sc.svy_subclass(
        "yb ~ t | x1", d, exposure="x2", effect="rate_ratio", **o
    ),
}
