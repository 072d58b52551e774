"""The registry of estimators. One line in `ESTIMATORS` puts a new one under every contract."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import pytest

import svycausal as sc
from tests.helpers import TIMED

TERMS = "x1 + x2 + f"
CENSORED = "Surv(abs(y), yb)"
COMPETING = "Surv(abs(y), (yb > min(yb)) * (1 + (y > 2)))"
GRADED = "ifelse(yb == 1, 2, y > 1)"
SELECTION = "I(sin(x2) + cos(7 * x2) > -0.5) ~ sin(x2) + x1"
REGRESSION = "{outcome} ~ {group} + {x}"


@dataclass(frozen=True)
class Estimator:
    """A public function, with a call that works on ``clustered(simulated())``.

    The formula is a template. A contract fills {x} with the terms that it tries, {numbers} with
    those terms less the factor f, and {group} with the group. The formula must use x1, which the
    contracts blank out and impute. Each flag is true unless its contracts do not apply.
    """

    function: Callable
    formula: str = "{outcome} ~ {group} | {x}"
    outcome: str = "y"
    options: dict = field(default_factory=dict)
    takes_group: bool = True  # compares two groups, and takes compare=
    takes_covariates: bool = True  # fits a model to the terms
    smooth: bool = True  # has the variance of its derivative in the survey weights
    can_separate: bool = True  # fits a model that a rare level predicts exactly
    scale_free: bool = True  # stays the same when the weights are multiplied
    averages: bool = True  # has no sampling error when the outcome is constant

    def run(self, design, x=TERMS, group="t", **options):
        """Fit the estimator. Options such as by= add to the registered ones, or replace them."""
        formula = self.formula.format(
            outcome=self.outcome, group=group, x=x, numbers=x.replace("+ f", "")
        )
        return self.function(formula, design=design, **{**self.options, **options})

    __call__ = run

    @property
    def takes_terms(self):
        """Whether a contract can choose the terms."""
        return "{x}" in self.formula or "{numbers}" in self.formula


def regression(function, outcome, **fields):
    """Return the record of a model in which the group is one more covariate."""
    return Estimator(function, REGRESSION, outcome, takes_group=False, **fields)


def descriptive(function, formula, outcome="y", takes_group=False, **fields):
    """Return the record of an estimator that fits no model."""
    flags = {"takes_group": takes_group, "takes_covariates": False, "can_separate": False}
    return Estimator(function, formula, outcome, **flags, **fields)


ESTIMATORS = {
    "subclass": Estimator(sc.svy_subclass, smooth=False),
    "match": Estimator(sc.svy_match, smooth=False),
    "oaxaca": Estimator(sc.svy_oaxaca),
    "yun": Estimator(sc.svy_oaxaca, outcome="yb", options={"family": "binomial"}),
    "selected_gap": Estimator(sc.svy_oaxaca, options={"selection": SELECTION}),
    "heckman": regression(
        sc.svy_heckman, "y", options={"selection": SELECTION}, can_separate=False
    ),
    "concentration": Estimator(
        sc.svy_concentration,
        "{outcome} ~ sin(x2) | {group} + {x}",
        options={"kind": "generalized"},
        takes_group=False,
        can_separate=False,
    ),
    "fairlie": Estimator(sc.svy_fairlie, outcome="yb", smooth=False),
    "matchbias": Estimator(
        sc.svy_matchbias,
        options={"imputed": "copied", "cells": "I(x2 > 40)"},
        smooth=False,
        can_separate=False,
    ),
    "ipw": Estimator(sc.svy_ipw, options={"adjust": True}),
    "entropy": Estimator(sc.svy_ipw, options={"method": "entropy"}),
    "dfl": Estimator(sc.svy_dfl, options={"statistics": ["mean", "variance"]}),
    "direct": Estimator(sc.svy_direct),
    "regress": Estimator(sc.svy_regress),
    "weight_test": Estimator(sc.svy_weight_test, smooth=False, can_separate=False),
    "risks": Estimator(sc.svy_ipw, outcome=CENSORED, options={"time": 2}),
    "cox": regression(sc.svy_cox, CENSORED, can_separate=False),
    "glm": regression(sc.svy_glm, "yb", options={"family": "binomial"}),
    "ordinal": regression(sc.svy_glm, GRADED, options={"family": "ordinal"}),
    "multinomial": regression(sc.svy_glm, GRADED, options={"family": "multinomial"}),
    "fine_gray": regression(
        sc.svy_cox, COMPETING, options={"event": 1, "model": "fine_gray"}, can_separate=False
    ),
    "incidences": Estimator(sc.svy_ipw, outcome=COMPETING, options={"time": 2, "event": 1}),
    "incidence": descriptive(
        sc.svy_km,
        "{outcome} ~ {group} + I(x1 > 0)",
        "Surv(x2, yb * (1 + copied))",
        options={"times": [30, 50], "event": 1},
    ),
    "mean": descriptive(sc.svy_mean, "~y + {x}"),
    "total": descriptive(sc.svy_total, "~y + {x}", scale_free=False, averages=False),
    "ratio": descriptive(
        sc.svy_ratio, "~y + {numbers}", options={"denominator": "x2"}, averages=False
    ),
    "quantile": descriptive(sc.svy_quantile, "~y + {numbers}", smooth=False),
    "ttest": descriptive(sc.svy_ttest, "y + {numbers} ~ {group}", takes_group=True),
    "prop": descriptive(sc.svy_prop, "~yb + I(x1 > 0) + f", "yb"),
    "chisq": descriptive(sc.svy_chisq, "~f + I(x1 > 0)", "f"),
    "km": descriptive(
        sc.svy_km, "{outcome} ~ {group} + I(x1 > 0)", TIMED, options={"times": [30, 50]}
    ),
}

NOT_ESTIMATORS = {
    "svy_joint": "joins results that are already fitted",
    "svy_table": "lays out results that are already fitted",
    "svy_table_one": "returns a report, whose cells are tested against the single calls",
    "svy_subgroups": "runs another estimator in each subgroup",
    "svy_match_variants": "returns several results of svy_match",
}


def with_groups(estimator):
    """Give by="t" to an estimator whose formula has no group, so that its domains are tested."""
    if "{group}" in estimator.formula:
        return estimator
    return replace(estimator, options={**estimator.options, "by": "t"})


METHODS = {name: with_groups(estimator) for name, estimator in ESTIMATORS.items()}


def having(*flags):
    """Return the methods for which all the flags are true."""
    return {
        name: method
        for name, method in METHODS.items()
        if all(getattr(method, flag) for flag in flags)
    }


MODELS = having("takes_covariates")
COMPARISONS = having("takes_group", "takes_covariates")


def over(methods, name="method"):
    """Run a test on each value of a dict, under its key."""
    return pytest.mark.parametrize(name, methods.values(), ids=methods)
