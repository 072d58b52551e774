"""The simulation of Lenis et al. (2019), with parameters of our own choosing.

Usage: python -m benchmarks.lenis [--samples 500] [--n-jobs 2]
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.populations import COVARIATES, cluster_sample, true_effect
from svycausal import SurveyDesign, SvyCausalWarning, svy_match_variants
from svycausal.parallel import repeat

STRATUM_EFFECT = 2.5
RESPONSE_SLOPES = np.array([0.3, -0.3, 0.2, 0.2, -0.3, -0.4])
MECHANISMS = ("none", "MAR", "MARX", "MART")


def response_chance(mechanism: str, sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """About 90% respond. MARX also depends on an unseen covariate, and MART on the treatment."""
    if mechanism == "none":
        return np.ones(len(sample))
    index = 2.45 + sample[COVARIATES.split(" + ")].to_numpy() @ RESPONSE_SLOPES
    if mechanism == "MARX":
        index += 0.25 + 0.8 * rng.normal(size=len(sample))
    if mechanism == "MART":
        index += 0.6 - 2.2 * sample.t.to_numpy()
    return expit(index)


def one_sample(mechanism: str, number: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", SvyCausalWarning)
    rng = np.random.default_rng(number)
    sample = cluster_sample(rng, size=5000, stratum_effect=STRATUM_EFFECT)
    chance = response_chance(mechanism, sample, rng)
    respondents = sample.assign(w=sample.w / chance)[rng.random(len(sample)) < chance]
    seven = svy_match_variants(
        f"y ~ t | {COVARIATES}", SurveyDesign(respondents, "w", "stratum", "psu")
    )
    found = seven.to_frame().xs("estimate", axis=1, level=1)
    return found.assign(weight_smd=seven.balance().to_frame().iloc[-1].abs())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    population = cluster_sample(
        np.random.default_rng(10**6), psus=4000, size=2_000_000, stratum_effect=STRATUM_EFFECT
    )
    truth = true_effect(population)
    print(f"Population ATT {truth:.3f}, sample ATT {true_effect(population.assign(w=1)):.3f}\n")
    tables = {"unadjusted": {}, "adjusted": {}, "weight_smd": {}}
    for mechanism in MECHANISMS:
        runs = pd.concat(
            repeat(partial(one_sample, mechanism), args.samples, mechanism, args.n_jobs)
        )
        for model in ("unadjusted", "adjusted"):
            errors = (runs[model] - truth).groupby(level=0, sort=False)
            tables[model][mechanism] = errors.agg(
                lambda e: f"{e.mean():+.2f} ({np.sqrt((e**2).mean()):.2f})"
            )
        tables["weight_smd"][mechanism] = (
            runs.weight_smd.groupby(level=0, sort=False).mean().dropna().map("{:.2f}".format)
        )
    titles = ("Unadjusted: bias (RMSE)", "Adjusted: bias (RMSE)", "Mean |SMD| of the survey weight")
    for title, table in zip(titles, tables.values()):
        print(title, pd.DataFrame(table).to_markdown(disable_numparse=True), "", sep="\n\n")


if __name__ == "__main__":
    main()
