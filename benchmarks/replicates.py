"""Time and memory on a simulated year of the ACS, beside the svy package if it is installed.

A job includes making the design. One pass is NumPy's time for a total by state under each replicate
weight. Memory is the peak above the data, as a multiple of the data's size.

Usage: python -m benchmarks.replicates [--rows 3300000] [--replicates 80] [--only JOB ...] [--svy]
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import svycausal as sc

FACTORS = {"schooling": 24, "race": 6, "job": 25, "state": 51}
X = "age + I(age^2) + hours + " + " + ".join(FACTORS)
JOBS: dict[str, Callable[[sc.SurveyDesign], object]] = {
    "mean": partial(sc.svy_mean, "~ pay"),
    "means": partial(sc.svy_mean, "~ pay + covered", by="state"),
    "medians": partial(sc.svy_quantile, "~ pay", quantiles=[0.5], by="state"),
    "table_one": partial(sc.svy_table_one, "~ age + hours + schooling + race", by="female"),
    "oaxaca": partial(sc.svy_oaxaca, f"log(pay) ~ female | {X}"),
    "glm": partial(sc.svy_glm, f"covered ~ female + {X}", family="binomial"),
    "ipw": partial(sc.svy_ipw, f"log(pay) ~ female | {X}"),
    "subclass": partial(sc.svy_subclass, f"log(pay) ~ female | {X}"),
    "match": partial(sc.svy_match, f"log(pay) ~ female | {X}", replace=True),
    "fairlie": partial(sc.svy_fairlie, f"covered ~ female | {X}"),
}


def survey(rows: int, replicates: int) -> pd.DataFrame:
    """Return simulated workers, with whole-number successive difference replicates r1, r2, ..."""
    rng = np.random.default_rng(0)
    columns = {"age": rng.integers(16, 70, rows), "hours": rng.integers(5, 60, rows)}
    standing = (columns["hours"] - 35) / 100
    for name, count in FACTORS.items():
        sizes = rng.uniform(1, 8, count)
        codes = rng.choice(count, rows, p=sizes / sizes.sum())
        columns[name] = pd.Categorical.from_codes(codes, [f"{name}{k:02}" for k in range(count)])
        standing += rng.uniform(-0.3, 0.3, count)[codes]
    female = (rng.random(rows) < expit(-standing)).astype(int)
    log_pay = 10.5 + standing - 0.2 * female + rng.normal(0, 0.8, rows)
    weight = rng.gamma(2, 50, rows) + 1
    columns |= {
        "female": female,
        "pay": np.ceil(np.exp(log_pay) / 100) * 100,
        "covered": (rng.random(rows) < expit(2 + standing)).astype(int),
        "w": weight.round().astype(np.int32),
    }
    for number in range(1, replicates + 1):
        swings = (rng.integers(2, size=rows) - rng.integers(2, size=rows)) * 0.5**0.5
        columns[f"r{number}"] = (weight * (1 + swings)).round().astype(np.int32)
    return pd.DataFrame(columns, copy=False)


def run(job: str, data: pd.DataFrame) -> object:
    # svy centres a model's replicates on their own mean, and has no option for the estimate.
    design = sc.SurveyDesign.from_replicates(data, "w", "r[0-9]+", "acs", mse=job != "glm")
    result = JOBS[job](design)
    str(result)
    return result


def timed(work: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def one_pass(data: pd.DataFrame) -> float:
    states = data["state"].cat.codes.to_numpy().astype(np.intp)
    pay = data["pay"].to_numpy()
    weights = [data[name].to_numpy() for name in data.filter(regex=r"^r\d+$")]
    return min(timed(lambda: [np.bincount(states, w * pay) for w in weights])[0] for _ in range(2))


def peak_memory(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def with_svy(job: str, data: pd.DataFrame) -> tuple[float, np.ndarray] | None:
    """Return svy's seconds, with its estimates and standard errors, if it can do the job."""
    import polars
    import svy

    table = polars.from_pandas(data.astype(dict.fromkeys(FACTORS, str)).assign(age2=data.age**2))
    count = len(data.filter(regex=r"^r\d+$").columns)
    design = svy.Design(wgt="w", rep_wgts=svy.SdrWgts(prefix="r", n_reps=count))
    options = {"method": "replication", "variance_center": "estimate"}

    def described(statistic: str, names: list[str], **by: str) -> list[tuple[float, float]]:
        estimate = getattr(svy.Sample(table, design).estimation, statistic)
        rows = []
        for name in names:
            found = estimate(name, **by, **options).estimates
            rows += [(row.est, row.se) for row in sorted(found, key=lambda row: row.by_level or ())]
        return rows

    def logit() -> list[tuple[float, float]]:
        terms = ["female", "age", "age2", "hours", *map(svy.Cat, FACTORS)]
        model = svy.Sample(table, design).glm
        fit = model.fit("covered", x=terms, family="binomial", method="replication")
        return [(row.est, row.se) for row in fit.coefs[:5]]

    work = {
        "mean": partial(described, "mean", ["pay"]),
        "means": partial(described, "mean", ["pay", "covered"], by="state"),
        "medians": partial(described, "median", ["pay"], by="state"),
        "glm": logit,
    }.get(job)
    if work is None:
        return None
    seconds, rows = timed(work)
    return seconds, np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_300_000)
    parser.add_argument("--replicates", type=int, default=80)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--svy", action="store_true", help="also time the svy package")
    parser.add_argument("--memory", action="store_true", help="run each job again, to trace it")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    data = survey(args.rows, args.replicates)
    unit = one_pass(data)
    table = {}
    for job in args.only:
        seconds, result = timed(partial(run, job, data))
        row = table[job] = {"seconds": seconds, "passes": seconds / unit}
        if args.memory:
            row["memory"] = peak_memory(partial(run, job, data)) / data.memory_usage().sum()
        if args.svy and (peer := with_svy(job, data)):
            row["svy's seconds"], theirs = peer
            ours = result.tidy()[["estimate", "se"]].to_numpy()[: len(theirs)]
            row["estimates differ"], row["SEs differ"] = np.abs(theirs / ours - 1).max(axis=0)
    print(f"One pass: {unit:.2f} s. The data: {data.memory_usage().sum() / 1e9:.2f} GB.\n")
    print(pd.DataFrame(table).T.to_markdown(floatfmt=".3g"))


if __name__ == "__main__":
    main()
