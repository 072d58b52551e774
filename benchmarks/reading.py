"""Time `read_survey` beside the libraries that it stands on.

Usage: python -m benchmarks.reading
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from benchmarks.populations import census
from benchmarks.speed import MILLION, fastest
from svycausal import read_survey

FIVE = [f"v{k}" for k in range(0, 290, 58)]
WIDE_ROWS = 100_000


def main(folder: Path) -> None:
    wide = pd.DataFrame(np.random.default_rng(0).integers(99, size=(WIDE_ROWS, 290))).add_prefix(
        "v"
    )
    census(MILLION).to_csv(folder / "tall.csv", index=False)
    wide.to_csv(folder / "wide.csv", index=False)
    wide.to_parquet(folder / "wide.parquet")
    wide.to_stata(folder / "wide.dta", write_index=False, version=118)
    np.savetxt(folder / "wide.txt", wide, "%02d", "")
    layout = {name: (2 * k + 1, 2 * k + 2) for k, name in enumerate(wide)}
    arrow = partial(pd.read_csv, engine="pyarrow")
    jobs = {
        "CSV, 1M x 18": ("tall.csv", {}, "pandas, pyarrow engine", arrow),
        "CSV, 100,000 x 290": ("wide.csv", {}, "pandas, pyarrow engine", arrow),
        "CSV, 5 of those": (
            "wide.csv",
            {"columns": FIVE},
            "pandas, pyarrow engine",
            partial(arrow, usecols=FIVE),
        ),
        "Parquet, 100,000 x 290": ("wide.parquet", {}, "pandas", pd.read_parquet),
        "Parquet, 5 of those": (
            "wide.parquet",
            {"columns": FIVE},
            "pandas",
            partial(pd.read_parquet, columns=FIVE),
        ),
        "Stata, 100,000 x 290": ("wide.dta", {}, "pyreadstat", pyreadstat.read_dta),
        "Stata, 5 of those": (
            "wide.dta",
            {"columns": FIVE},
            "pyreadstat",
            partial(pyreadstat.read_dta, usecols=FIVE),
        ),
        "Fixed width, 100,000 x 290": ("wide.txt", {"layout": layout}, "", None),
        "Fixed width, 5 of those": ("wide.txt", {"layout": layout, "columns": FIVE}, "", None),
    }
    rows = {}
    for title, (name, options, peer, theirs) in jobs.items():
        ours = fastest(partial(read_survey, folder / name, **options))
        rows[title] = {"Seconds": f"{ours:.3f}", "Peer": peer}
        if theirs:
            seconds = fastest(partial(theirs, str(folder / name)))
            rows[title] |= {
                "Its seconds": f"{seconds:.3f}",
                "Ours over its": f"{ours / seconds:.2f}",
            }
    print(pd.DataFrame(rows).T.fillna("").to_markdown(disable_numparse=True))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
