"""The estimators that the contracts run on."""

import pytest

import svycausal as sc

X = "x1 + x2 + f"


def comparing(method, outcome="y", /, **fixed):
    return lambda design, x=X, group="t", **options: method(
        f"{outcome} ~ {group} | {x}", design, **fixed, **options
    )


COMPARISONS = {
    "subclass": comparing(sc.svy_subclass),
    "match": comparing(sc.svy_match),
    "oaxaca": comparing(sc.svy_oaxaca),
    "fairlie": comparing(sc.svy_fairlie, "yb"),
    "matchbias": comparing(sc.svy_matchbias, imputed="copied", cells="I(x2 > 40)"),
    "ipw": comparing(sc.svy_ipw, adjust=True),
    "entropy": comparing(sc.svy_ipw, method="entropy"),
    "dfl": comparing(sc.svy_dfl, statistics=["mean", "variance"]),
    "direct": comparing(sc.svy_direct),
    "regress": comparing(sc.svy_regress),
    "weight_test": comparing(sc.svy_weight_test),
}
MODELS = {
    **COMPARISONS,
    "risks": comparing(sc.svy_ipw, "Surv(abs(y), yb)", time=2),
    "cox": lambda d, x=X, **options: sc.svy_cox(f"Surv(abs(y), yb) ~ t + {x}", d, **options),
    "glm": lambda d, x=X, **options: sc.svy_glm(f"yb ~ t + {x}", d, "binomial", **options),
}
METHODS = {
    **MODELS,
    "mean": lambda d, x=X, **options: sc.svy_mean(f"~y + {x}", d, by="t", **options),
    "total": lambda d, x=X, **options: sc.svy_total(f"~y + {x}", d, by="t", **options),
    "ratio": lambda d, x=X, **options: sc.svy_ratio(
        f"~y + {x.replace('+ f', '')}", "x2", d, by="t", **options
    ),
    "quantile": lambda d, x="x1 + x2", **options: sc.svy_quantile(
        f"~y + {x.replace('+ f', '')}", d, by="t", **options
    ),
}


def over(methods, name="method"):
    return pytest.mark.parametrize(name, methods.values(), ids=methods)
