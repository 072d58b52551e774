"""Every result has the same members, and survives pickling."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.contracts.estimators import METHODS, over


@over(METHODS)
def test_results_share_one_interface(method, design):
    result = method(design)
    assert max(map(len, str(result).splitlines())) <= 88
    assert str(pickle.loads(pickle.dumps(result))) == str(result) == str(result.summary())
    assert_allclose(np.sqrt(np.diag(result.vcov())), result.se())
    assert (
        result.tidy().index.equals(result.coef().index)
        and result.glance().loc[0, "nobs"] == result.nobs
    )
    first = result.coef().index[0]
    assert_allclose(result.wald_test(first).pvalue, result.pvalue()[first])
    assert_allclose(result.contrast({first: 2}).se(), 2 * result.se()[first])
    coefficients = result.coef()
    coefficients.iloc[0] = 1e9
    assert result.coef().iloc[0] != 1e9
    with pytest.raises(AttributeError):
        result.df = 1
