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


def test_a_replicate_counts_the_reuse_of_its_donors(data):
    y = data.y.to_numpy()
    flag = data.flag.to_numpy()
    z = np.c_[np.ones(len(data)), data.t, data.x1]
    centred = y - data.f.map(data[~flag].groupby("f").y.mean()).to_numpy()

    def smoother(weights):
        return np.linalg.solve((z.T * weights) @ z, z.T * weights)

    def difference(counts):
        weights = data.w.to_numpy() * counts
        reuse = smoother(data.w.to_numpy()) @ donor_shares(data, 1) @ (counts * centred)
        return (smoother(weights) - smoother(weights * ~flag)) @ y + reuse

    deviations = []
    for (stratum, psu), _ in data.groupby(["stratum", "psu"]):
        counts = np.where(data.stratum == stratum, 1.5 * (data.psu != psu), 1)
        deviations.append(difference(counts) - difference(np.ones(len(data))))
    result = svy_matchbias(MODEL, clustered(data).as_replicates(mse=True), "flag", "f")
    expected = np.sqrt(2 / 3 * np.square(deviations).sum(axis=0))
    assert_allclose(result.difference("full", "respondents").se(), expected, rtol=1e-6)
