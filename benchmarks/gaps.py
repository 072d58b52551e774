"""Do the intervals of Yun's, Heckman's and the concentration index's rows cover?

Usage: python -m benchmarks.gaps [--samples 1000] [--psus 4] [--speed]

Each sample has 15 strata, and is drawn more often where its outcomes are high. The truth is the
estimate from a census of two million. `--speed` times each method at a million rows instead.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import svycausal as sc
from benchmarks.populations import CENSUS_COVARIATES, census, judged
from benchmarks.speed import MILLION, clustered, fastest, peak_megabytes
from svycausal.parallel import repeat

STRATA = 15
SELECTION = "works ~ x + v + kids"
METHODS = {
    "Yun, logit": partial(sc.svy_oaxaca, "yb ~ t | x + v", family="binomial"),
    "Yun, rates": partial(
        sc.svy_oaxaca, "count ~ t | x + v + offset(log(years))", family="poisson"
    ),
    "Heckman": partial(sc.svy_heckman, "wage ~ x + t", selection=SELECTION),
    "Oaxaca, selection": partial(sc.svy_oaxaca, "wage ~ t | x + v", selection=SELECTION),
    "Concentration": partial(sc.svy_concentration, "count ~ wealth | x + v"),
    "Wagstaff, fifths": partial(sc.svy_concentration, "yb ~ fifth | x + v", kind="wagstaff"),
}


def population(rng: np.random.Generator, psus: int, size: int) -> pd.DataFrame:
    """A PSU shares part of each covariate, and part of each outcome's luck."""
    psu = rng.integers(STRATA * psus, size=size)

    def normal() -> np.ndarray:
        return 0.25 * rng.normal(size=STRATA * psus)[psu] + 0.9375**0.5 * rng.normal(size=size)

    t = (normal() > 0.2).astype(int)
    x, v, kids, taste = normal() + 0.5 * t, normal() + 0.3 * t + 1, normal(), normal()
    index = 0.5 * x + (0.3 + 0.2 * t) * v + 0.4 * t - 1
    years, wealth = rng.uniform(0.5, 2, size), 0.6 * x + 0.3 * v + normal()
    works = 0.3 + 0.3 * x - 0.8 * kids + taste > 0
    frame = pd.DataFrame({"t": t, "x": x, "v": v, "kids": kids, "years": years, "wealth": wealth})
    return frame.assign(
        yb=rng.random(size) < expit(index + 0.5 * normal()),
        count=rng.poisson(years * np.exp(0.5 * index + 0.3 * normal())),
        works=works,
        wage=np.where(works, index + 0.5 * taste + 0.7 * normal(), np.nan),
        fifth=np.digitize(wealth, [-0.5, 0.2, 0.8, 1.5]),
        stratum=psu // psus,
        psu=psu,
    )


def estimates(design: sc.SurveyDesign) -> pd.DataFrame:
    return pd.concat({name: method(design).tidy() for name, method in METHODS.items()})


def one_sample(number: int, psus: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    rng = np.random.default_rng(number)
    rows = population(rng, psus, 6000)
    chance = 0.25 + 0.2 * (1 * rows.yb + (rows["count"] > 1) + (rows.wage > 0.5))
    sample = rows.assign(w=1 / chance)[rng.random(len(rows)) < chance]
    return estimates(sc.SurveyDesign(sample, "w", "stratum", "psu"))


def coverage(samples: int, psus: int, n_jobs: int) -> pd.DataFrame:
    everyone = population(np.random.default_rng([1, 1]), 100_000, 2 * MILLION)
    truths = estimates(sc.SurveyDesign(everyone)).estimate
    rows = pd.concat(
        repeat(partial(one_sample, psus=psus), samples, "samples", n_jobs)
    ).sort_index()
    table = {": ".join(key): judged(rows.loc[key], truth) for key, truth in truths.items()}
    return pd.DataFrame(table).T.drop(columns="Bias")


def speed() -> pd.DataFrame:
    frame, rng = census(MILLION), np.random.default_rng(7)
    kids = rng.normal(size=MILLION)
    frame = frame.assign(kids=kids, works=frame.y / 4 - kids + rng.normal(size=MILLION) > -0.5)
    x = CENSUS_COVARIATES
    selection = f"works ~ kids + {x}"
    jobs = {
        "logit": partial(sc.svy_glm, f"yb ~ t + {x}", family="binomial"),
        "Yun": partial(sc.svy_oaxaca, f"yb ~ t | {x}", family="binomial"),
        "Heckman": partial(sc.svy_heckman, f"y ~ t + {x}", selection=selection),
        "Oaxaca, selection": partial(sc.svy_oaxaca, f"y ~ t | {x}", selection=selection),
        "Concentration": partial(sc.svy_concentration, f"yb ~ y | t + {x}"),
    }
    calls = {name: lambda job=job: job(clustered(frame)) for name, job in jobs.items()}
    seconds = pd.Series({name: fastest(call) for name, call in calls.items()})
    columns = {
        "Seconds": seconds.map("{:.2f}".format),
        "Logits": (seconds / seconds["logit"]).map("{:.1f}".format),
        "MB": {name: f"{peak_megabytes(call):,.0f}" for name, call in calls.items()},
    }
    return pd.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--psus", type=int, default=4, help="in each stratum")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--speed", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    table = speed() if args.speed else coverage(args.samples, args.psus, args.n_jobs)
    print(table.to_markdown(disable_numparse=True))


if __name__ == "__main__":
    main()
