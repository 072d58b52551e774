"""Do the standard errors match the true sampling spread, and do the intervals cover?

Usage: python -m benchmarks.calibration [--samples 1000] [--replicated 200] [--only NAME ...]
"""

import argparse
import inspect
import warnings
from functools import partial

import numpy as np
import pandas as pd

import svycausal as sc
from benchmarks.populations import COVARIATES, cluster_sample, true_effect
from svycausal.parallel import repeat

# title: (strata, PSUs in each, oversampling on something outside the model)
DESIGNS = {"50 PSUs": (10, 5, 1), "30 PSUs": (15, 2, 1), "30 PSUs, oversampled": (15, 2, 4)}
SCHEMES = ("linearisation", "jackknife", "bootstrap")
BOOTSTRAP_REPLICATES = 50
Y, BINARY, CELLS = f"y ~ t | {COVARIATES}", f"yb ~ t | {COVARIATES}", "I(x1 > 0) + I(x2 > 0)"
WAGES = "exp(y / 10) ~ responded | x1 + x2 + x3 + x4"
STATISTICS = ["mean", "variance", "sd", "gini", "p10", "p90-p10", "below(0.8)"]
IMPUTED = {"imputed": "responded == 0", "cells": CELLS}

# name: (function, formula, options, the row to judge, its true value or how to find it)
STUDIES = {
    "mean": (sc.svy_mean, "~y", {}, "y", "population"),
    "median": (sc.svy_quantile, "~y", {"quantiles": 0.5}, "y[0.5]", "population"),
    "logistic glm": (
        sc.svy_glm,
        f"yb ~ t + {COVARIATES}",
        {"family": "binomial"},
        "t",
        "population",
    ),
    "subclass": (sc.svy_subclass, Y, {}, "y", "ATT"),
    "subclass, unadjusted": (sc.svy_subclass, Y, {"adjust": False}, "y", "ATT"),
    "match": (sc.svy_match, Y, {}, "y", "ATT"),
    "match, unadjusted": (sc.svy_match, Y, {"adjust": False}, "y", "ATT"),
    "match, transfer=True": (sc.svy_match, Y, {"transfer": True}, "y", "ATT"),
    "match, replace": (sc.svy_match, Y, {"replace": True}, "y", "ATT"),
    "match, replace, unadjusted": (sc.svy_match, Y, {"replace": True, "adjust": False}, "y", "ATT"),
    "match, Mahalanobis, unadjusted": (
        sc.svy_match,
        Y,
        {"distance": "mahalanobis", "adjust": False},
        "y",
        "ATT",
    ),
    "match, exact cells": (
        sc.svy_match,
        Y,
        {"exact": "I(floor(2 * x1)) + I(floor(x2))"},
        "y",
        "ATT",
    ),
    "match, calipers": (sc.svy_match, Y, {"caliper": {"x1": 0.3, "x2": 0.5}}, "y", "ATT"),
    "regress": (sc.svy_regress, Y, {}, "y", "ATT"),
    "ipw ATT": (sc.svy_ipw, Y, {"estimand": "ATT"}, "y", "ATT"),
    "ipw ATT, augmented": (sc.svy_ipw, Y, {"estimand": "ATT", "adjust": True}, "y", "ATT"),
    "ipw ATE": (sc.svy_ipw, Y, {}, "y", "ATE"),
    "ipw ATE, augmented": (sc.svy_ipw, Y, {"adjust": True}, "y", "ATE"),
    "ipw ATO": (sc.svy_ipw, Y, {"estimand": "ATO"}, "y", "population"),
    "direct": (sc.svy_direct, f"y ~ responded | {COVARIATES}", {}, "y", "population"),
    "oaxaca, explained": (sc.svy_oaxaca, Y, {}, "explained", "population"),
    "oaxaca, one block": (sc.svy_oaxaca, Y, {}, "explained:x4", "population"),
    "oaxaca median, explained": (
        sc.svy_oaxaca,
        Y,
        {"quantiles": 0.5},
        "q0.5:explained",
        "population",
    ),
    **{
        f"{method} {name}, explained": (
            function,
            WAGES,
            {"statistics": STATISTICS, **options},
            f"{name}:explained",
            "population",
        )
        for method, function, options in (
            ("dfl", sc.svy_dfl, {}),
            ("oaxaca", sc.svy_oaxaca, {}),
            ("reweighted", sc.svy_oaxaca, {"reweight": True}),
        )
        for name in STATISTICS
    },
    "ipw ATT, entropy": (sc.svy_ipw, Y, {"estimand": "ATT", "method": "entropy"}, "y", "ATT"),
    "ipw ATE, entropy": (sc.svy_ipw, Y, {"method": "entropy"}, "y", "ATE"),
    "fairlie, explained": (sc.svy_fairlie, BINARY, {}, "explained", "population"),
    "fairlie, one block": (sc.svy_fairlie, BINARY, {}, "explained:x4", "population"),
    "matchbias, own donors": (sc.svy_matchbias, f"own ~ {COVARIATES}", IMPUTED, "x1", 2.0),
    "matchbias, external": (
        sc.svy_matchbias,
        f"lent ~ {COVARIATES}",
        {**IMPUTED, "donors": "external"},
        "x1",
        2.0,
    ),
}


def draw(rng: np.random.Generator, strata: int, psus: int, oversampling: float) -> pd.DataFrame:
    """A sample whose untreated outcome is also imputed, from its own rows and from others."""
    sample = cluster_sample(rng, strata, psus, oversampling=oversampling)
    earlier = cluster_sample(rng, strata, 500, 30_000, oversampling=oversampling)
    pools = {"own": sample, "lent": pd.concat([sample, earlier], ignore_index=True)}
    for name, pool in pools.items():
        untreated = pool.y - pool.t * pool.effect
        lends = (pool.responded == 1) & ((pool.index >= len(sample)) | (name == "own"))
        filled = sc.hot_deck(
            pool.assign(y=untreated.where(lends)), "y", CELLS, seed=rng.integers(2**31)
        )
        sample[name] = filled.y.where(pool.responded == 0, untreated)[: len(sample)]
    return sample


def one_sample(
    names: list[str], shape: tuple[int, int, float], replicated: int, number: int
) -> list[tuple]:
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    design = sc.SurveyDesign(draw(np.random.default_rng(number), *shape), "w", "stratum", "psu")
    designs = [design]
    if number < replicated:
        resampled = design.as_replicates("bootstrap", replicates=BOOTSTRAP_REPLICATES, seed=number)
        designs += [design.as_replicates("jackknife"), resampled]
    rows, results = [], {}
    for scheme, each in zip(SCHEMES, designs):
        for name in names:
            function, formula, options, row, _ = STUDIES[name]
            has_paper = (
                "variance" in inspect.signature(function).parameters and "reweight" not in options
            )
            for variance in ("full", "paper")[: 1 + has_paper]:
                key = scheme, variance, function, formula, str(options)
                if key not in results:
                    chosen = {"variance": variance} if has_paper else {}
                    results[key] = function(formula, each, **options, **chosen).tidy()
                found = results[key].loc[row, ["estimate", "se", "lower", "upper"]]
                rows.append((name, scheme, variance, *found))
    return rows


def true_values(names: list[str], strata: int) -> dict[str, float]:
    population = cluster_sample(np.random.default_rng(10**6), strata, 30_000 // strata, 1_500_000)
    design, truths, fits = sc.SurveyDesign(population, "w", "stratum"), {}, {}
    for name in names:
        function, formula, options, row, truth = STUDIES[name]
        if truth == "population":
            if (key := (function, formula, str(options))) not in fits:
                fits[key] = function(formula, design, **options).coef()
            truth = fits[key][row]
        truths[name] = true_effect(population, truth) if isinstance(truth, str) else truth
    return truths


def summarise(rows: pd.DataFrame, truths: dict[str, float]) -> pd.DataFrame:
    """Bias in true SDs, then mean standard error over true SD with the coverage in percent."""
    truth = rows.name.map(truths)
    rows = rows.assign(
        error=rows.estimate - truth, covers=(rows.lower <= truth) & (truth <= rows.upper)
    )
    errors = (
        rows.query("scheme == 'linearisation' and variance == 'full'")
        .groupby("name", sort=False)
        .error
    )
    table = {"bias": (errors.mean() / errors.std()).map("{:+.2f}".format)}
    for (scheme, variance), part in rows.groupby(["scheme", "variance"], sort=False):
        means = part.groupby("name", sort=False)[["se", "covers"]].mean()
        ratios = means.se / errors.std()[means.index]
        table[f"{scheme}, {variance}"] = ratios.map("{:.2f}".format) + means.covers.map(
            lambda c: f" ({100 * c:.1f})"
        )
    return pd.DataFrame(table).loc[list(truths)].fillna("").rename_axis("estimator")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument(
        "--replicated", type=int, default=200, help="samples to run with replicates too"
    )
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    for title in args.designs:
        shape = DESIGNS[title]
        found = repeat(
            partial(one_sample, args.only, shape, args.replicated), args.samples, title, args.n_jobs
        )
        columns = ["name", "scheme", "variance", "estimate", "se", "lower", "upper"]
        rows = pd.DataFrame([row for sample in found for row in sample], columns=columns)
        table = summarise(rows, true_values(args.only, shape[0]))
        print(f"### {title}\n\n{table.to_markdown(disable_numparse=True)}\n", flush=True)


if __name__ == "__main__":
    main()
