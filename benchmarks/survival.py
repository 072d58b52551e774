"""Do the adjusted risk differences of a survival outcome have the right standard errors?

Usage: python -m benchmarks.survival [--samples 1000]
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import svycausal as sc
from benchmarks.populations import judged
from svycausal.parallel import repeat

FORMULA = "Surv(months, died) ~ smoker | age + female + income"
METHODS = {
    "ipw": partial(sc.svy_ipw, estimand="ATT"),
    "ipw, augmented": partial(sc.svy_ipw, estimand="ATT", adjust=True),
    "entropy": partial(sc.svy_ipw, estimand="ATT", method="entropy"),
    "subclass": sc.svy_subclass,
    "match": sc.svy_match,
}


def one_sample(number: int) -> tuple[float, float, list[np.ndarray]]:
    """With the smokers' total weight and true effect. A third also drop out at random times."""
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    data = sc.datasets.simulated_mortality(4000, seed=number)
    leaves = np.ceil(np.random.default_rng([number, 1]).exponential(300, len(data)))
    data = data.assign(
        months=np.minimum(data.months, leaves), died=data.died * (data.months <= leaves)
    )
    design, weights = sc.SurveyDesign(data, "weight", "stratum", "psu"), data.weight * data.smoker
    rows = [method(FORMULA, design, time=120).tidy().iloc[0] for method in METHODS.values()]
    return weights.sum(), weights @ (data.risk1 - data.risk0), rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    sizes, effects, rows = zip(*repeat(one_sample, args.samples, "samples", args.n_jobs))
    truth = sum(effects) / sum(sizes)
    table = {name: judged(pd.DataFrame(own), truth) for name, own in zip(METHODS, zip(*rows))}
    print(f"True ATT: {truth:.4f}\n\n{pd.DataFrame(table).T.to_markdown(disable_numparse=True)}")
