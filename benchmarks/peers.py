"""The same jobs in other packages, each timed once, without the time to hand over the data."""

import importlib.metadata
import importlib.util
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import svycausal as sc
from benchmarks.populations import CENSUS_COVARIATES as X

AGREEMENT = 1e-4
FACTORS = ["region", "industry", "education"]
COX = f"Surv(rank, yb) ~ t + {X}"


class Peer(NamedTuple):
    name: str
    seconds: float
    difference: float | None  # the largest relative one, where the estimand is ours


def run(job: str, frame: pd.DataFrame) -> list[Peer]:
    found = [peer for task in TASKS.get(job, ()) if (peer := task(frame)) is not None]
    for peer in found:
        if peer.difference is not None and not peer.difference < AGREEMENT:
            raise SystemExit(
                f"{peer.name} differs from svycausal on {job} by {peer.difference:.1e}"
            )
    return found


def _difference(theirs: list[float], ours: list[float]) -> float:
    return max(abs(a / b - 1) for a, b in zip(theirs, ours, strict=True))


def _timed(work: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def _logit(design: sc.SurveyDesign) -> list[float]:
    return (
        sc.svy_glm(f"yb ~ t + {X}", design, "binomial").tidy().loc["t", ["estimate", "se"]].tolist()
    )


def _cox(frame: pd.DataFrame) -> list[float]:
    fit = sc.svy_cox(COX, sc.SurveyDesign(frame, "w", "stratum", "psu"))
    return fit.tidy().loc["t", ["estimate", "se"]].tolist()


def _dummies(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    columns = pd.get_dummies(frame[X.split(" + ")], drop_first=True, dtype=float)
    return pd.concat(
        [columns, frame[["t", "y", "yb", "w"]], (frame.stratum * 4 + frame.psu).rename("unit")],
        axis=1,
    ), list(columns)


def _python(package: str, note: str = "") -> Callable:
    def wrap(task: Callable) -> Callable[[pd.DataFrame], Peer | None]:
        def peer(frame: pd.DataFrame) -> Peer | None:
            if importlib.util.find_spec(package) is None:
                return None
            name = f"{package} {importlib.metadata.version(package)}{note}"
            module = importlib.import_module(package)
            task(module, frame.head(2000))  # so that lazy imports and compilation are not timed
            return Peer(name, *task(module, frame))

        return peer

    return wrap


@_python("svy")
def svy_glm(svy, frame):
    import polars

    table = polars.from_pandas(
        frame.assign(psu=frame.stratum * 4 + frame.psu).astype(dict.fromkeys(FACTORS, str))
    )
    terms = ["t", *(svy.Cat(name) if name in FACTORS else name for name in X.split(" + "))]
    design = svy.Design(stratum="stratum", psu="psu", wgt="w")
    seconds, fit = _timed(
        lambda: svy.Sample(table, design).glm.fit("yb", x=terms, family="binomial")
    )
    row = next(row for row in fit.coefs if row.term == "t")
    return seconds, _difference(
        [row.est, row.se], _logit(sc.SurveyDesign(frame, "w", "stratum", "psu"))
    )


@_python("statspai", ", weights and clusters")
def statspai_ipw(statspai, frame):
    table, columns = _dummies(frame)
    seconds, fit = _timed(
        lambda: statspai.ipw(
            table, "y", "t", columns, weights="w", cluster="unit", se_method="sandwich"
        )
    )
    return seconds, _difference(
        [fit.estimate], sc.svy_ipw(f"y ~ t | {X}", sc.SurveyDesign(frame, "w")).coef().tolist()
    )


@_python("statspai", ", unweighted")
def statspai_oaxaca(statspai, frame):
    table, columns = _dummies(frame)
    seconds, fit = _timed(lambda: statspai.oaxaca(table, "y", "t", columns))
    ours = sc.svy_oaxaca(f"y ~ t | {X}", sc.SurveyDesign(frame), compare=(0, 1), reference="first")
    return seconds, _difference([fit.overall["explained"]], [ours.coef()["explained"]])


@_python("statspai", ", unweighted, 1,000 draws, 39 blocks")
def statspai_fairlie(statspai, frame):
    table, columns = _dummies(frame)
    seconds, fit = _timed(lambda: statspai.fairlie(table, "yb", "t", columns, n_sim=1000))
    ours = sc.svy_fairlie(
        f"yb ~ t | {X}", sc.SurveyDesign(frame), compare=(0, 1), reference="first", order="given"
    )
    return seconds, _difference([fit.explained], [ours.coef()["explained"]])


def in_r(
    package: str,
    call: str,
    ours: Callable[[pd.DataFrame], list[float]] | None = None,
    note: str = "",
) -> Callable:
    def peer(frame: pd.DataFrame) -> Peer | None:
        check = ["Rscript", "-e", f"library({package})"]
        if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
            return None
        with tempfile.TemporaryDirectory() as folder:
            frame.assign(
                **{name: frame[name].cat.codes.where(frame[name].notna()) for name in FACTORS}
            ).to_numpy(float).T.tofile(Path(folder) / "data")
            script = f"""
                library({package})
                names <- strsplit("{" ".join(frame)}", " ")[[1]]
                values <- readBin("data", "double", {frame.size})
                d <- as.data.frame(matrix(values, ncol = length(names)))
                names(d) <- names
                d[is.na(d)] <- NA
                for (name in c{tuple(FACTORS)}) d[[name]] <- factor(d[[name]])
                seconds <- system.time(fit <- {call})[["elapsed"]]
                found <- if (inherits(fit, c("svyglm", "svycoxph"))) c(coef(fit)["t"], SE(fit)["t"])
                cat(format(packageVersion("{package}")), seconds, format(found, digits = 15))"""
            (Path(folder) / "job.R").write_text(script)
            done = subprocess.run(
                ["Rscript", "job.R"], cwd=folder, capture_output=True, text=True, check=True
            )
        version, seconds, *found = done.stdout.split()
        difference = None if ours is None else _difference([float(x) for x in found], ours(frame))
        return Peer(
            f"R {package} {version}{note}",
            float(seconds),
            difference,
        )

    return peer


_NO_SE = ", no effect or SE"
_R_LOGIT = f"svyglm(yb ~ t + {X}, {{}}, family = quasibinomial)"
_R_CLUSTERS = "svydesign(~psu, strata = ~stratum, weights = ~w, nest = TRUE, data = d)"
_R_REPLICATES = (
    'svrepdesign(data = d, weights = ~w, repweights = "^r[0-9]+$", type = "ACS", mse = TRUE)'
)
TASKS = {
    "glm": [
        svy_glm,
        in_r(
            "survey",
            _R_LOGIT.format(_R_CLUSTERS),
            lambda f: _logit(sc.SurveyDesign(f, "w", "stratum", "psu")),
        ),
    ],
    "subclass": [
        in_r("MatchIt", f'matchit(t ~ {X}, d, method = "subclass", subclass = 5)', note=_NO_SE)
    ],
    "small match": [in_r("MatchIt", f"matchit(t ~ {X}, d)", note=_NO_SE)],
    "ipw": [statspai_ipw],
    "oaxaca": [statspai_oaxaca],
    "fairlie": [statspai_fairlie],
    "small cox": [in_r("survey", f"svycoxph({COX}, {_R_CLUSTERS})", _cox)],
    "replicates": [
        in_r(
            "survey",
            _R_LOGIT.format(_R_REPLICATES),
            lambda f: _logit(sc.SurveyDesign.from_replicates(f, "w", "r[0-9]+", "acs")),
        )
    ],
}
