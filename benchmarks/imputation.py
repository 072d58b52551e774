"""Does `impute` remove the bias of complete cases, with intervals that cover?

Usage: python -m benchmarks.imputation [--samples 500] [--imputations 10]
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import svycausal as sc
from benchmarks.populations import COVARIATES, cluster_sample, true_effect
from svycausal.parallel import repeat

FORMULA = f"y ~ t | {COVARIATES}"
METHODS = {
    "subclass": sc.svy_subclass,
    "match": sc.svy_match,
    "ipw ATT": partial(sc.svy_ipw, estimand="ATT"),
    "oaxaca, unexplained": sc.svy_oaxaca,
}


def first_row(result: sc.Result) -> np.ndarray:
    frame = result.tidy()[["estimate", "se", "lower", "upper"]]
    return frame.loc["unexplained" if "gap" in frame.index else "y"].to_numpy()


def one_sample(imputations: int, number: int) -> list[list[np.ndarray]]:
    """A quarter of x4 is missing, most often where the treated have a high y."""
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    rng = np.random.default_rng(number)
    sample = cluster_sample(rng, 15, 2, oversampling=2)
    missing = rng.random(len(sample)) < expit(-1.3 + np.where(sample.t, 0.5, -0.25) * sample.y)
    design = sc.SurveyDesign(sample.assign(x4=sample.x4.mask(missing)), "w", "stratum", "psu")
    imputed = design.impute(f"~ y + {COVARIATES}", imputations, by="t", seed=number)
    return [
        [first_row(method(FORMULA, d)) for method in METHODS.values()] for d in (design, imputed)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--imputations", type=int, default=10)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    population = cluster_sample(np.random.default_rng(10**6), 15, 2000, 1_500_000)
    unexplained = first_row(sc.svy_oaxaca(FORMULA, sc.SurveyDesign(population, "w", "stratum")))[0]
    truth = np.array([true_effect(population)] * 3 + [unexplained])
    found = repeat(partial(one_sample, args.imputations), args.samples, "samples", args.n_jobs)
    table = {}
    for name, rows in zip(("complete cases", "imputed"), np.transpose(found, (1, 3, 0, 2))):
        estimate, se, lower, upper = rows
        table[f"{name}: bias"] = (estimate.mean(axis=0) - truth) / estimate.std(axis=0)
        table[f"{name}: SE/SD"] = se.mean(axis=0) / estimate.std(axis=0)
        table[f"{name}: coverage"] = 100 * ((lower <= truth) & (truth <= upper)).mean(axis=0)
    print(pd.DataFrame(table, list(METHODS)).to_markdown(floatfmt=".2f"))


if __name__ == "__main__":
    main()
