"""What do entropy balancing and learners do when both linear models are wrong?

Usage: python -m benchmarks.wrong_models [--samples 300]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import svycausal as sc
from benchmarks.populations import COVARIATES, cluster_sample, judged
from svycausal.parallel import repeat

METHODS = {
    "weighting": {},
    "augmented": {"adjust": True},
    "entropy": {"method": "entropy"},
    "boosting": {"learners": "boosting"},
}


def one_sample(number: int) -> list[pd.Series]:
    """The effect is 1. A square, a product and a step drive both the treatment and the outcome."""
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    rng = np.random.default_rng(number)
    d = cluster_sample(rng, 15, 2, 4000)
    bend = 0.6 * np.minimum(d.x1**2, 4) + 0.4 * (d.x2 * d.x3).clip(-2, 2) + 0.8 * (d.x4.abs() > 1)
    t = rng.random(len(d)) < expit(bend - 1.4 + 0.3 * d.x5)
    y = t + 1.5 * bend + d.x5 + rng.normal(0, 0.3, 30)[d.psu] + rng.normal(size=len(d))
    design = sc.SurveyDesign(d.assign(t=t, y=y), "w", "stratum", "psu")
    return [
        sc.svy_ipw(f"y ~ t | {COVARIATES}", design, **own).tidy().iloc[0]
        for own in METHODS.values()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    rows = repeat(one_sample, args.samples, "samples", args.n_jobs)
    table = {name: judged(pd.DataFrame(own), 1) for name, own in zip(METHODS, zip(*rows))}
    print(pd.DataFrame(table).T.to_markdown(disable_numparse=True))
