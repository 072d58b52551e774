"""Every estimator gives under by= what it gives on each subset."""

import numpy as np
from numpy.testing import assert_allclose

import svycausal as sc
from tests.contracts.estimators import MODELS, over
from tests.helpers import (
    clustered,
    simulated,
)

# The second half lacks a PSU, and holds a stratum's only one.
DATA = simulated(1200).assign(half=lambda d: np.where(d.index % 5 < 2, "east", "west"))
DATA = DATA.query("stratum > 0 or psu == 0").query("half == 'east' or stratum > 1 or psu < 2")
DESIGNS = {
    "PSUs": lambda: clustered(DATA.query("stratum > 0 or half == 'west'"), lonely_psu="average"),
    "jackknife": lambda: clustered(DATA.query("stratum > 0")).as_replicates(),
    "calibrated": lambda: clustered(DATA, lonely_psu="adjust").poststratify("yb", {0: 5, 1: 4}),
}
SPLIT = {
    **MODELS,
    "mean": lambda d, **options: sc.svy_mean("~y + f", d, **options),
    "total": lambda d, **options: sc.svy_total("~y + f", d, **options),
    "quantile": lambda d, **options: sc.svy_quantile("~y", d, **options),
}


@over(SPLIT)
@over(DESIGNS, "build")
def test_by_equals_subset(method, build):
    design = build()
    result = method(design, by="half").tidy()
    for level in ("east", "west"):
        alone = method(design.subset(f"half == '{level}'"))
        rows = result.loc[f"half[{level}]:" + alone.coef().index]
        assert_allclose(rows[alone.tidy().columns], alone.tidy(), rtol=1e-7, atol=1e-10)
        assert (rows.df == alone.df).all()
