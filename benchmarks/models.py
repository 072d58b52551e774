"""Do the models for several levels and causes, and the checks of fit, hold their levels?

Usage: python -m benchmarks.models [--samples 1000] [--psus 4]

Each sample has 15 strata, and is drawn more often where its outcomes are high. The truth is the
estimate from a census of 400,000.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, softmax

import svycausal as sc
from benchmarks.populations import judged
from svycausal.parallel import repeat

STRATA = 15
EVENT = "Surv(time, cause)"
SHARES = [0.3, 0.7]


def population(rng: np.random.Generator, psus: int, size: int) -> pd.DataFrame:
    """Rows whose models all hold. A PSU shares part of x, and part of each outcome's luck."""
    psu = rng.integers(STRATA * psus, size=size)

    def clustered_normal() -> np.ndarray:
        return 0.25 * rng.normal(size=STRATA * psus)[psu] + 0.9375**0.5 * rng.normal(size=size)

    def luck() -> np.ndarray:
        return ndtr(clustered_normal())

    x, null = clustered_normal(), (clustered_normal() > 0).astype(int)
    t = (rng.random(size) < expit(0.5 * x - 0.8)).astype(int)
    index = 0.6 * x + 0.5 * t
    grade = np.digitize(index + logit(luck()), [-1.5, -0.3, 1, 2.2])
    odds = np.array([0 * x, index - 0.5, -0.4 * x - 0.3 * t])
    kind = (luck() > softmax(odds, axis=0).cumsum(axis=0)).sum(axis=0)
    # Fine and Gray's own scheme: F1(t) = 1 - (1 - 0.3 (1 - exp(-t)))^exp(index)
    draw = luck()
    is_first = draw < 1 - 0.7 ** np.exp(index)
    with np.errstate(invalid="ignore"):
        first_time = -np.log(1 - (1 - (1 - draw) ** np.exp(-index)) / 0.3)
    failure = np.where(is_first, first_time, rng.exponential(np.exp(0.3 * x)))
    censoring = rng.uniform(0.2, 3, size)
    return pd.DataFrame(
        {
            "x": x,
            "t": t,
            "null": null,
            "old": x > 0,
            "grade": grade,
            "kind": kind,
            "yb": (luck() < expit(index - 0.5)).astype(int),
            "time": np.ceil(40 * np.minimum(failure, censoring)) / 40,
            "cause": np.where(failure <= censoring, 2 - is_first, 0),
            "stratum": psu // psus,
            "psu": psu,
        }
    )


def estimates(design: sc.SurveyDesign) -> Iterator[tuple[str, sc.Result, str]]:
    """Yield each interval's name, its result and its row."""
    ordinal = sc.svy_glm("grade ~ x + t", design, "ordinal")
    yield "ordered logit: slope", ordinal, "t"
    yield "ordered logit: cut point", ordinal, "2|3"
    yield "ordered logit: margin", ordinal.margins("t"), "4:t[1]"
    yield "ordered logit: marginal effect", ordinal.marginal_effects("x"), "0:x"
    yield (
        "ordered probit: slope",
        sc.svy_glm("grade ~ x + t", design, "ordinal", link="probit"),
        "t",
    )
    multinomial = sc.svy_glm("kind ~ x + t", design, "multinomial")
    yield "multinomial: slope", multinomial, "1:t"
    yield "multinomial: margin", multinomial.margins("t"), "2:t[1]"
    yield "multinomial: marginal effect", multinomial.marginal_effects("x"), "1:x"
    yield (
        "cumulative incidence",
        sc.svy_km(f"{EVENT} ~ t", design, event=1, times=1),
        "t[1]:incidence[1]",
    )
    cox = sc.svy_cox(f"{EVENT} ~ x + t", design, event=1)
    yield "cause-specific hazard", cox, "t"
    yield "concordance", cox.concordance(), "concordance"
    yield "Fine and Gray", sc.svy_cox(f"{EVENT} ~ x + t", design, event=1, model="fine_gray"), "t"
    options = {"event": 1, "time": 1, "estimand": "ATT"}
    for method in (sc.svy_ipw, sc.svy_subclass, sc.svy_match):
        yield f"incidences: {method.__name__}", method(f"{EVENT} ~ t | x", design, **options), EVENT
    yield "AUC", sc.svy_glm("yb ~ x + t", design, "binomial").auc(), "auc"
    standardised = design.standardize("old", SHARES, over="t")
    yield "standardised prevalence", sc.svy_prop("yb", standardised, by="t"), "t[1]:yb"


def pvalues(design: sc.SurveyDesign) -> dict[str, float]:
    """Test hypotheses that are true."""
    odds = sc.svy_glm("grade ~ x + t", design, "ordinal").proportional_odds().to_frame().p
    across = sc.svy_glm("kind ~ x + t + null", design, "multinomial").wald_test("null")
    fine_gray = sc.svy_cox(f"{EVENT} ~ x + t", design, event=1, model="fine_gray")
    return {
        "proportional odds: one term": odds["t"],
        "proportional odds: all terms": odds["(all)"],
        "multinomial: a term across the equations": across.pvalue,
        "equal incidences": sc.svy_km(f"{EVENT} ~ null", design, event=1).logrank().pvalue,
        "proportional subdistribution hazards": fine_gray.proportional_hazards().to_frame().p["t"],
        "goodness of fit": sc.svy_glm("yb ~ x + t", design, "binomial").goodness_of_fit().pvalue,
    }


def one_sample(number: int, psus: int) -> tuple[dict[str, pd.Series], dict[str, float]]:
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    rng = np.random.default_rng(number)
    rows = population(rng, psus, 6000)
    highs = (rows.grade > 2) * 1 + (rows.kind == 1) + rows.yb + (rows.cause == 1)
    chance = 0.25 + 0.15 * highs
    sample = rows.assign(w=1 / chance)[rng.random(len(rows)) < chance]
    design = sc.SurveyDesign(sample, "w", "stratum", "psu")
    return {name: result.tidy().loc[row] for name, result, row in estimates(design)}, pvalues(
        design
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--psus", type=int, default=4, help="in each stratum")
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    census = sc.SurveyDesign(population(np.random.default_rng([1, 1]), 20_000, 400_000))
    truths = {name: result.coef()[row] for name, result, row in estimates(census)}
    for name in ("incidences: svy_subclass", "incidences: svy_match"):
        truths[name] = truths["incidences: svy_ipw"]  # whose score model is right
    work = partial(one_sample, psus=args.psus)
    rows, tests = zip(*repeat(work, args.samples, "samples", args.n_jobs))
    table = {
        name: judged(pd.DataFrame([each[name] for each in rows]), truths[name]) for name in truths
    }
    print(pd.DataFrame(table).T.drop(columns="Bias").to_markdown(disable_numparse=True), end="\n\n")
    print((pd.DataFrame(tests) < 0.05).mean().map("{:.1%}".format).rename("Rejects").to_markdown())


if __name__ == "__main__":
    main()
