"""What the hot deck's donors add to the standard errors; docs/methods/match-bias.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from svycausal import hot_deck, svy_matchbias
from tests.helpers import clustered, covariance_by_derivatives

MODEL, TOTALS = "y ~ t + x1", {0: 55, 1: 45}


@pytest.fixture
def data(data):
    rows = hot_deck(data.assign(flag=data.copied == 1), "y", "f", missing="flag")
    return rows.drop(columns=["y_imputed", "y_donor"])


def donor_shares(data, counts):
    """Imputed rows by respondents. A donor is drawn without regard to the survey weights."""
    flag, cells = data.flag.to_numpy(), data.f.to_numpy()
    shares = (cells[:, None] == cells) * ~flag * counts
    return flag[:, None] * shares / shares.sum(axis=1, keepdims=True)


def weighted_columns(frame):
    weights = frame.w * frame.yb.map(TOTALS) / frame.groupby("yb").w.transform("sum")
    z = np.c_[np.ones(len(frame)), frame.t, frame.x1]
    return z, z.T * weights.to_numpy()


def fitted(data, **options):
    return svy_matchbias(MODEL, clustered(data).poststratify("yb", TOTALS), "flag", "f", **options)


def test_a_respondents_residual_counts_for_its_use_as_a_donor(data):
    """An imputed row keeps only its distance from its cell's mean."""
    y, flag, shares = data.y.to_numpy(), data.flag.to_numpy(), donor_shares(data, 1)
    demand = weighted_columns(data)[1] @ shares

    def corrected(frame):
        (z, weighted), uses = weighted_columns(frame), demand * frame.factor.to_numpy()
        return np.linalg.solve(
            (weighted * ~flag + uses) @ z, weighted @ (y - shares @ y) + uses @ y
        )

    result = fitted(data)
    assert_allclose(result.coef(), corrected(data.assign(factor=1.0)))
    assert_allclose(result.vcov(), covariance_by_derivatives(corrected, data), rtol=1e-5)


def test_a_test_of_equality_allows_for_the_reuse_of_donors(data):
    """The copies in a cell move with the mean outcome of the respondents who were drawn."""
    y, flag, shares = data.y.to_numpy(), data.flag.to_numpy(), donor_shares(data, 1)

    def difference(frame):
        z, weighted = weighted_columns(frame)
        moved = y + (donor_shares(data, frame.factor.to_numpy()) - shares) @ y
        return np.subtract(
            *(np.linalg.solve(each @ z, each @ moved) for each in (weighted, weighted * ~flag))
        )

    found = fitted(data).difference("full", "respondents")
    assert_allclose(found.vcov(), covariance_by_derivatives(difference, data), rtol=1e-5)
