"""Options that change an estimator's stages keep the contracts."""

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from tests.helpers import assert_same_result, clustered
from tests.variants import CALLS


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_subgroups_imputations_replicates_and_order(call, data, design):
    plain = call(design)
    assert_same_result(call(clustered([data, data])), plain)
    assert_same_result(
        call(clustered(data.sample(frac=1, random_state=0).assign(w=lambda d: d.w * 1e5))),
        plain,
        1e-5,
    )
    assert_same_result(call(design, by="x2 > 40")[1], call(design.subset("x2 > 40")))
    assert_allclose(call(design.as_replicates()).se(), plain.se(), rtol=0.25)
    assert len(plain.sensitivity().to_frame()) == len(plain.coef())
    assert max(map(len, str(plain).splitlines())) <= 88
    for kind in getattr(plain, "_PLOTS", ())[:3]:
        assert plain.plot(kind).has_data()
    plt.close("all")
