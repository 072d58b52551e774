"""Every estimator gives under by= what it gives on each subset."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from tests.contracts.estimators import ESTIMATORS, over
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


@over(ESTIMATORS)
@over(DESIGNS, "build")
def test_by_equals_subset(method, build):
    design = build()
    result = method(design, by="half").tidy()
    for level in ("east", "west"):
        alone = method(design.subset(f"half == '{level}'"))
        rows = result.loc[f"half[{level}]:" + alone.coef().index]
        numbers, others = (
            alone.tidy().select_dtypes("number"),
            alone.tidy().select_dtypes(exclude="number"),
        )
        assert_allclose(rows[numbers.columns], numbers, rtol=1e-7, atol=1e-10)
        assert_array_equal(rows[others.columns], others)
        assert (rows.df == alone.df).all()
