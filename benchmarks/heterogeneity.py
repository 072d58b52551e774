"""Does the test of equal effects hold its level with 30 PSUs?

Usage: python -m benchmarks.heterogeneity [--samples 2000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import svycausal as sc
from benchmarks.populations import COVARIATES, cluster_sample
from svycausal.parallel import repeat

FORMULA = f"y ~ t | {COVARIATES}"
METHODS = {
    "subclass": sc.svy_subclass,
    "match": sc.svy_match,
    "ipw ATT": lambda *given, by: sc.svy_ipw(*given, estimand="ATT", by=by),
    "regress": sc.svy_regress,
}
COUNTS = (2, 4)


def one_sample(number: int) -> list[list[float]]:
    """Subgroups are dealt at random, so their effects are equal."""
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    rng = np.random.default_rng(number)
    sample = cluster_sample(rng, 15, 2, 4000)
    sample = sample.assign(**{f"g{k}": rng.integers(k, size=len(sample)) for k in COUNTS})
    design = sc.SurveyDesign(sample, "w", "stratum", "psu")
    return [
        [method(FORMULA, design, by=f"g{k}").heterogeneity().pvalue for k in COUNTS]
        for method in METHODS.values()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    rejected = np.mean(
        np.array(repeat(one_sample, args.samples, "samples", args.n_jobs)) < 0.05, axis=0
    )
    table = pd.DataFrame(rejected, list(METHODS), [f"{k} subgroups" for k in COUNTS])
    print(table.map("{:.1%}".format).to_markdown(disable_numparse=True))
