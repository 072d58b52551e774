"""Every estimator pools imputations by Rubin's rules."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.contracts.estimators import METHODS, over
from tests.helpers import assert_same_result, clustered, flat
from tests.imputed import long, rubin, versions

# Those that use y. svy_matchbias refuses an outcome that differs between the versions.
PLAUSIBLE = [
    name
    for name, method in METHODS.items()
    if re.search(r"\by\b", method.outcome) and name != "matchbias"
]


@over(METHODS)
def test_every_method_follows_rubins_rules(method, data):
    frames = versions(data)
    result = method(clustered(frames))
    estimates, within, between = rubin([method(clustered(frame)) for frame in frames])
    assert_allclose(result.coef(), estimates)
    assert_allclose(result.vcov(), within + between, atol=1e-12)
    assert "Pooled: 3 imputations, by Rubin's rules" in flat(result)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert max(map(len, str(result).splitlines())) <= 88
    assert result.plot().has_data()
    plt.close("all")


@over(METHODS)
@pytest.mark.parametrize("replicated", [False, True])
def test_identical_versions_give_the_plain_result(method, replicated, data):
    designs = clustered(long([data] * 3), imputation="m"), clustered(data)
    pooled, plain = (method(d.as_replicates() if replicated else d) for d in designs)
    assert_same_result(pooled, plain)
    assert (pooled.tidy().fmi == 0).all()


@pytest.mark.parametrize("name", PLAUSIBLE)
@pytest.mark.parametrize("replicated", [False, True])
def test_plausible_values_equal_a_list_of_frames(name, replicated, data):
    frames = versions(data, ["y"], 11)
    frames[4].loc[:5, "y"] = np.nan  # so this one cannot share the first's stages
    wide = clustered(
        data.drop(columns="y").assign(**{f"PV{k + 1}": frames[k].y for k in range(10, -1, -1)})
    )
    designs = (
        wide.plausible_values(y="PV[0-9]+"),
        clustered([f.assign(x1=f.x1 + 1e-13 * k) for k, f in enumerate(frames)]),
    )
    assert_same_result(*(METHODS[name](d.as_replicates() if replicated else d) for d in designs))
    assert_allclose(designs[0].data.query("imputation == 10").y, frames[9].y)
