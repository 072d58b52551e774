"""Bias and coverage in samples from a real population: the adults of NHANES 2017-2018.

Usage: python -m benchmarks.real_population [--samples 1000]

A sample draws 30 of the survey's PSUs with replacement, and half as many people from each, who keep
their weights and answers. For the effects, only the treatment and its effect are simulated.
For the decompositions nothing is, and the truth is the whole file's estimate.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import svycausal as sc
from benchmarks.populations import judged
from svycausal.parallel import repeat

PSUS = 30
COVARIATES = "age + income + sex + education"
EFFECT = f"y ~ treated | {COVARIATES}"
# The log odds of treatment, from age and income in SDs. The formula lacks the last one's terms.
SCENARIOS = {
    "Good overlap": lambda age, income: -1.4 + 0.4 * age - 0.5 * income,
    "Poor overlap": lambda age, income: -2.2 + 1.2 * age - 1.2 * income,
    "Wrong model": lambda age, income: -0.9 + 0.4 * age - 0.8 * age**2 - 0.5 * age * income,
}
# name: (function, estimand)
EFFECTS = {
    "svy_subclass": (sc.svy_subclass, "ATT"),
    "svy_match": (sc.svy_match, "ATT"),
    "svy_regress": (sc.svy_regress, "ATT"),
    "svy_ipw, ATT": (sc.svy_ipw, "ATT"),
    "svy_ipw, ATE": (sc.svy_ipw, "ATE"),
}
GAPS = {
    "svy_oaxaca": partial(sc.svy_oaxaca, f"log(lead) ~ born_abroad | {COVARIATES}"),
    "svy_fairlie": partial(sc.svy_fairlie, f"ever_smoked ~ born_abroad | {COVARIATES}"),
}


@cache
def adults() -> pd.DataFrame:
    people = sc.datasets.nhanes2017().query("age >= 20 and WTMEC2YR > 0")
    people = people.dropna(subset=["lead", "income", "education", "born_abroad", "ever_smoked"])
    return people.assign(cluster=people.groupby(["SDMVSTRA", "SDMVPSU"]).ngroup())


def blurred(people: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Add a little noise, or someone drawn twice would be a perfect match for themselves."""
    age = people.age + rng.normal(0, 4, len(people))
    income = people.income + rng.normal(0, 0.4, len(people))
    return people.assign(age=age, income=income, effect=0.2 + 0.004 * (age - 50))


def chances(people: pd.DataFrame, scenario: str) -> pd.Series:
    return expit(SCENARIOS[scenario]((people.age - 50) / 17, (people.income - 2.6) / 1.6))


def truths() -> dict[tuple[str, str], float]:
    people = blurred(pd.concat([adults()] * 200, ignore_index=True), np.random.default_rng([1, 1]))
    found = {}
    for scenario in SCENARIOS:
        targets = {"ATT": people.WTMEC2YR * chances(people, scenario), "ATE": people.WTMEC2YR}
        for name, (_, estimand) in EFFECTS.items():
            found[scenario, name] = np.average(people.effect, weights=targets[estimand])
    for name, method in GAPS.items():
        explained = method(sc.SurveyDesign(adults(), "WTMEC2YR")).coef()["explained"]
        found |= {(variance, name): explained for variance in ("full", "paper")}
    return found


def analyses(rng: np.random.Generator) -> Iterator[tuple[str, str, partial, str]]:
    """Draw a sample, and yield each analysis of it: its two names, its call and its row."""
    clusters = adults().groupby("cluster").indices
    drawn = [clusters[k] for k in rng.integers(len(clusters), size=PSUS)]
    drawn = [rng.choice(rows, len(rows) // 2) for rows in drawn]
    psu = np.repeat(np.arange(PSUS), list(map(len, drawn)))
    sample = adults().iloc[np.concatenate(drawn)].reset_index(drop=True)
    sample = sample.assign(psu=psu, stratum=psu // 2)
    design_of = partial(sc.SurveyDesign, weights="WTMEC2YR", strata="stratum", clusters="psu")
    for name, method in GAPS.items():
        for variance in ("full", "paper"):
            yield variance, name, partial(method, design_of(sample), variance=variance), "explained"
    sample = blurred(sample, rng)
    for scenario in SCENARIOS:
        treated = rng.random(len(sample)) < chances(sample, scenario)
        y = np.log(sample.lead) + treated * sample.effect
        design = design_of(sample.assign(treated=treated, y=y))
        for name, (function, estimand) in EFFECTS.items():
            yield scenario, name, partial(function, EFFECT, design, estimand=estimand), "y"


def one_sample(number: int) -> pd.DataFrame:
    rows = {}
    for case, name, call, row in analyses(np.random.default_rng(number)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rows[case, name] = {**call().tidy().loc[row], "warned": bool(caught)}
    return pd.DataFrame(rows).T.astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    rows = pd.concat(repeat(one_sample, args.samples, "samples", args.n_jobs)).sort_index()
    table = {}
    for key, truth in truths().items():
        found = rows.loc[key]
        table[": ".join(key)] = {**judged(found, truth), "Warned": f"{found.warned.mean():.0%}"}
    print(pd.DataFrame(table).T.drop(columns="Bias").to_markdown(disable_numparse=True))


if __name__ == "__main__":
    main()
