"""Blank real answers in NHANES 2017-2018, and compare `impute` with R's mice on the same samples.

The population is the adults with every answer. Each sample draws from them with replacement, and
keeps their weights. Five answers then go missing at random, given the complete columns.

Usage: python -m benchmarks.questionnaire [--samples 400] [--cache FOLDER] [--speed]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import svycausal as sc
from benchmarks import mice
from svycausal.parallel import repeat

IMPUTATIONS = 10
MICE_ITERATIONS = 5  # its default


@dataclass(frozen=True)
class Study:
    """A population with the weight w, how its answers go missing, and what is estimated."""

    population: pd.DataFrame
    size: int
    missing_logits: dict[str, str]  # an expression in the complete columns, for each answer
    analyse: Callable[[sc.SurveyDesign], pd.DataFrame]

    @property
    def variables(self) -> list[str]:
        return [name for name in self.population if name != "w"]

    def draw(self, number: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return a sample in full, and with its gaps."""
        rng = np.random.default_rng(number)
        rows = rng.integers(len(self.population), size=self.size)
        full = self.population.take(rows).reset_index(drop=True)
        blanked = {
            name: full[name].mask(rng.random(self.size) < expit(full.eval(logit)))
            for name, logit in self.missing_logits.items()
        }
        return full, full.assign(**blanked)


def labelled(results: dict[str, sc.Result]) -> pd.DataFrame:
    """Return the results' estimates and intervals, one below another."""
    frames = [result.tidy().rename(f"{kind}: {{}}".format) for kind, result in results.items()]
    return pd.concat(frames)[["estimate", "lower", "upper"]]


def analyse_nhanes(design: sc.SurveyDesign) -> pd.DataFrame:
    design = design.assign(
        graduate="education == 'college graduate'", married="marital == 'married'"
    )
    logit = "I(lead > 0.3) ~ age + sex + born_abroad + married + graduate + cigarettes + income"
    effect = "lead ~ born_abroad | age + sex + graduate + cigarettes + income"
    results = {
        "mean": sc.svy_mean("~ income + cigarettes", design),
        "share": sc.svy_prop("~ born_abroad + marital + education", design),
        "logit": sc.svy_glm(logit, design, "binomial"),
        "svy_ipw": sc.svy_ipw(effect, design, estimand="ATT"),
    }
    return labelled(results).drop(["share: born_abroad[no]", "logit: Intercept"])


def nhanes() -> Study:
    data = sc.datasets.nhanes2017().query("age >= 20 and WTMEC2YR > 0")
    does_not_smoke = (data.ever_smoked == "no") | (data.smokes == "not at all")
    data = data.assign(
        w=data.WTMEC2YR, lead=np.log(data.lead), cigarettes=data.cigarettes.mask(does_not_smoke, 0)
    )
    missing_logits = {  # about a quarter of each
        "born_abroad": "-1.3 + 0.6 * lead + 0.6 * (race == 'Mexican American')",
        "marital": "-1.2 - 0.03 * (age - 50) + 0.5 * lead",
        "education": "-1.4 + 0.7 * lead + 0.6 * (race != 'White')",
        "cigarettes": "-1.4 + 0.8 * lead + 0.5 * (sex == 'male')",
        "income": "-1.4 + 0.02 * (age - 50) + 0.7 * (race != 'White') - 0.4 * lead",
    }
    columns = ["w", "lead", "age", "sex", "race", "bmi", *missing_logits]
    return Study(data[columns].dropna(), 1000, missing_logits, analyse_nhanes)


def with_mice(study: Study, gaps: pd.DataFrame, number: int) -> sc.SurveyDesign:
    """Impute with mice, which gets the weight and its log as predictors, as `impute` does."""
    data = gaps.assign(relative=gaps.w / gaps.w.mean(), log_weight=np.log(gaps.w))
    columns = [*study.variables, "relative", "log_weight"]
    return sc.SurveyDesign(
        mice.impute(data, columns, IMPUTATIONS, MICE_ITERATIONS, number).versions, "w"
    )


def mice_results(study: Study, cache: Path | None, number: int) -> pd.DataFrame:
    """Return the estimates from mice's imputations, which are slow and so may be kept."""
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    file = None if cache is None else cache / f"mice-{number}.csv"
    if file is not None and file.exists():
        return pd.read_csv(file, index_col=0)
    results = study.analyse(with_mice(study, study.draw(number)[1], number))
    if file is not None:
        results.to_csv(file)
    return results


def one_sample(study: Study, cache: Path | None, number: int) -> pd.DataFrame:
    """Return each estimate from the full data, the complete cases and both imputations."""
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    full, gaps = study.draw(number)
    design = sc.SurveyDesign(gaps, "w")
    results = {
        "full": study.analyse(sc.SurveyDesign(full, "w")),
        "complete cases": study.analyse(design),
        "impute": study.analyse(design.impute(study.variables, IMPUTATIONS, seed=number)),
        "mice": mice_results(study, cache, number),
    }
    return pd.concat(results, names=["data", "term"])


def compare(study: Study, samples: int, cache: Path | None, n_jobs: int) -> pd.DataFrame:
    """Return each method's bias and coverage, and a z for our absolute bias less mice's.

    A bias is the mean difference from the full sample's estimate, in SDs of our own estimate.
    """
    truth = study.analyse(sc.SurveyDesign(study.population, "w"))["estimate"]
    results = repeat(partial(one_sample, study, cache), samples, "samples", n_jobs)
    rows = pd.concat(results, keys=range(samples), names=["sample"])
    estimate, lower, upper = (
        rows[name].unstack(["data", "term"]) for name in ("estimate", "lower", "upper")
    )
    sd = estimate["impute"].std()
    errors = {}
    table = {}
    for name in ("complete cases", "impute", "mice"):
        errors[name] = (estimate[name] - estimate["full"]) / sd
        table[f"bias: {name}"] = errors[name].mean()
    excess = errors["impute"] * np.sign(table["bias: impute"])
    excess -= errors["mice"] * np.sign(table["bias: mice"])
    table["z"] = excess.mean() / excess.sem()
    for name in ("full", "impute", "mice"):
        is_covered = (lower[name][truth.index] <= truth) & (upper[name][truth.index] >= truth)
        table[f"coverage: {name}"] = 100 * is_covered.mean()
    return pd.DataFrame(table).loc[truth.index]


def speed() -> pd.DataFrame:
    """Time 20 imputations of 10,000 rows, in which each of 15 answers is missing in 15%."""
    numbers = ["age", "household", "income", "bmi", "waist", "lead", "cadmium", "cotinine"]
    factors = ["sex", "born_abroad", "ever_smoked", "race", "marital", "education", "drinking"]
    columns = [*numbers, *factors]
    adults = sc.datasets.nhanes2017().dropna(subset=columns)
    rng = np.random.default_rng(0)
    data = adults.take(rng.integers(len(adults), size=10_000)).reset_index(drop=True)
    data = data.assign(**{name: data[name].mask(rng.random(len(data)) < 0.15) for name in columns})
    start = time.perf_counter()
    sc.SurveyDesign(data, "WTMEC2YR", "SDMVSTRA", "SDMVPSU").impute(columns, 20, n_jobs=1)
    seconds = {"impute": time.perf_counter() - start}
    theirs = mice.impute(data, columns, 20, MICE_ITERATIONS, seed=0)
    seconds[f"mice {theirs.release}"] = theirs.seconds
    return pd.DataFrame({"seconds": seconds})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--cache", type=Path, help="a folder in which to keep mice's results")
    parser.add_argument("--speed", action="store_true", help="time one large file instead")
    parser.add_argument("--n-jobs", type=int, default=-1)
    args = parser.parse_args()
    if not mice.is_installed():
        raise SystemExit(
            "This needs R with mice and jsonlite: Debian's r-cran-mice, r-cran-jsonlite."
        )
    warnings.simplefilter("ignore", sc.SvyCausalWarning)
    table = speed() if args.speed else compare(nhanes(), args.samples, args.cache, args.n_jobs)
    print(table.to_markdown(floatfmt=".2f"))


if __name__ == "__main__":
    main()
