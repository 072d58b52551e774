"""Time the models for several levels and causes, beside our logit and Cox model and beside R.

Usage: python -m benchmarks.model_speed [--no-peers]

R needs Debian's r-cran-survey and r-cran-nnet.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import svycausal as sc
from benchmarks import peers
from benchmarks.populations import CENSUS_COVARIATES, census
from benchmarks.speed import MILLION, clustered, fastest, peak_megabytes

X = f"t + {CENSUS_COVARIATES}"
DESIGN = "svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = {})"
EXPANDED = "finegray(Surv(time, factor(cause)) ~ ., d, weights = w)"

JOBS: dict[str, Callable[[pd.DataFrame], sc.Result]] = {
    "logit": lambda f: sc.svy_glm(f"yb ~ {X}", clustered(f), "binomial"),
    "ordinal": lambda f: sc.svy_glm(f"grade ~ {X}", clustered(f), "ordinal"),
    "multinomial": lambda f: sc.svy_glm(f"grade ~ {X}", clustered(f), "multinomial"),
    "Cox": lambda f: sc.svy_cox(f"Surv(time, cause) ~ {X}", clustered(f), event=1),
    "Fine and Gray": lambda f: sc.svy_cox(
        f"Surv(time, cause) ~ {X}", clustered(f), event=1, model="fine_gray"
    ),
}
BASELINES = {"ordinal": "logit", "multinomial": "logit", "Fine and Gray": "Cox"}
# job: (the rows that R gets, its package, its call)
IN_R = {
    "ordinal": (20_000, "survey", f"svyolr(factor(grade) ~ {X}, {DESIGN.format('d')})"),
    "multinomial": (20_000, "nnet", f"multinom(grade ~ {X}, d, weights = w, trace = FALSE)"),
    "Fine and Gray": (
        3000,
        "survival",
        f"coxph(Surv(fgstart, fgstop, fgstatus) ~ {X}, {EXPANDED}, weights = fgwt, robust = FALSE)",
    ),
    "AUC": (MILLION, "survival", "concordance(yb ~ y, d, weights = w)"),
    "concordance": (MILLION, "survival", "concordance(Surv(time, yb) ~ x1, d, weights = w)"),
}


def survey(rows: int) -> pd.DataFrame:
    """The timing file, with five levels and two causes. No times tie, which is the slowest case."""
    frame, rng = census(rows), np.random.default_rng(6)
    return frame.assign(
        grade=pd.qcut(frame.y + rng.logistic(size=rows), 5, labels=False),
        time=rng.exponential(np.exp(-frame.y / 4)),
        cause=frame.yb * rng.integers(1, 3, rows),
    )


def work(job: str, frame: pd.DataFrame) -> Callable[[], object]:
    """Return what to time. The last two jobs leave out the fit of their model."""
    if job in JOBS:
        return partial(JOBS[job], frame)
    return JOBS["logit"](frame).auc if job == "AUC" else JOBS["Cox"](frame).concordance


def main() -> None:
    warnings.simplefilter("ignore")
    frame = survey(MILLION)
    rows = {}
    seconds = {}
    for job in [*JOBS, "AUC", "concordance"]:
        call = work(job, frame)
        seconds[job] = fastest(call)
        row = {"Seconds": f"{seconds[job]:.2f}", "MB": f"{peak_megabytes(call):,.0f}"}
        if job in BASELINES:
            row["Ratio"] = f"{seconds[job] / seconds[BASELINES[job]]:.1f} x {BASELINES[job]}"
        if job in IN_R and "--no-peers" not in sys.argv:
            size, package, code = IN_R[job]
            small = survey(size)
            if peer := peers.in_r(package, code)(small):
                ours = fastest(work(job, small))
                row["Beside R"] = (
                    f"{size:,} rows: {ours:.2f} against {peer.seconds:.1f} ({peer.name})"
                )
        rows[job] = row
    print(pd.DataFrame(rows).T.fillna("").to_markdown(disable_numparse=True))


if __name__ == "__main__":
    main()
