"""A small table, and a writer for each file format."""

import numpy as np
import pandas as pd
import pyreadstat

CLEAN = pd.DataFrame(
    {
        "id": [1, 2, 3, 4, 5],
        "town": ["Zürich", "None", "Paris, TX", "São Paulo", np.nan],
        "income": [1234.5, 0.0, np.nan, -20.25, 1500000.0],
        "w": [1.125, 2.0, 3.5, 0.0, 1.0],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
WRITERS = {
    "s.DTA": pyreadstat.write_dta,
    "s.Sav": pyreadstat.write_sav,
    "s.xpt": pyreadstat.write_xport,
    "s.parquet": lambda frame, path: frame.to_parquet(path),
    "s.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "s.CSV": lambda frame, path: frame.to_csv(path, index=False),
}
