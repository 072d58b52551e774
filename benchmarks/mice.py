"""Imputations from R's mice, with its default method for each kind of column."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import pandas as pd

_SCRIPT = """
suppressMessages(library(mice))
job <- jsonlite::fromJSON("job.json")
d <- read.csv("data.csv")
for (name in job$unordered) d[[name]] <- factor(d[[name]])
for (name in job$ordered) d[[name]] <- ordered(d[[name]])
seconds <- system.time(
    fit <- mice(d, m = job$m, maxit = job$iterations, seed = job$seed, printFlag = FALSE)
)[["elapsed"]]
write.csv(complete(fit, "long"), "long.csv", row.names = FALSE)
cat(format(packageVersion("mice")), seconds)
"""


class Imputed(NamedTuple):
    versions: list[pd.DataFrame]
    seconds: float
    release: str


def is_installed() -> bool:
    check = ["Rscript", "-e", "library(mice); library(jsonlite)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def impute(data: pd.DataFrame, columns: list[str], m: int, iterations: int, seed: int) -> Imputed:
    """Return `m` copies of the data, with its `columns` completed. Factors must be categorical."""
    factors = [name for name in columns if isinstance(data[name].dtype, pd.CategoricalDtype)]
    codes = {name: data[name].cat.codes.where(data[name].notna()) for name in factors}
    job = {
        "unordered": [name for name in factors if not data[name].cat.ordered],
        "ordered": [name for name in factors if data[name].cat.ordered],
        "m": m,
        "iterations": iterations,
        "seed": seed,
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        data[columns].assign(**codes).to_csv(folder / "data.csv", index=False)
        (folder / "job.json").write_text(json.dumps(job))
        (folder / "job.R").write_text(_SCRIPT)
        command = ["Rscript", "job.R"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        long = pd.read_csv(folder / "long.csv")
    versions = []
    for _, completed in long.groupby(".imp"):
        version = data.copy()
        for name in columns:
            values = completed[name].to_numpy()
            if name in factors:
                values = pd.Categorical.from_codes(values, dtype=data[name].dtype)
            version[name] = values
        versions.append(version)
    release, seconds = done.stdout.split()
    return Imputed(versions, float(seconds), release)
