"""One data set, held in each of the ways that pandas allows."""

import pandas as pd

DTYPES = {
    "small": lambda d: d.astype({"x2": "int8", "t": "int8", "psu": "uint8", "f": object}),
    "bool": lambda d: d.astype({"t": bool, "yb": bool}),
    "nullable": lambda d: d.convert_dtypes().astype({"t": "boolean"}),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "unused categories": lambda d: d.assign(
        f=pd.Categorical(d.f, ["0", "a", "b", "z", "c"]), t=pd.Categorical(d.t, [0, 1, 9])
    ),
    "duplicate index": lambda d: d.set_axis(["row"] * len(d)),
    "multi-index": lambda d: d.set_index(["stratum", "f"], drop=False),
    "zeros from read_sas": lambda d: d.astype({"t": float, "yb": float, "psu": float}).replace(
        0.0, 5.397605346934028e-79
    ),
}
