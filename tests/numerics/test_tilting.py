import numpy as np
import pytest
from numpy.testing import assert_allclose

from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.tilting import GroupedColumns, WithinGroups, tilt


@pytest.mark.parametrize(("rows", "count"), [(300, 1), (300, 40), (12, 9), (8, 8)])
def test_tilted_weights_have_the_totals_and_the_exponential_form(rows, count):
    rng = np.random.default_rng(rows + count)
    x, groups = rng.normal(size=(rows, 3)), np.arange(rows) % count
    x = np.column_stack([x, x[:, 0] - x[:, 1], groups % 2])  # the last two add nothing
    start, feasible = rng.lognormal(size=rows), rng.lognormal(size=rows) * np.exp(x[:, 0])
    columns = GroupedColumns(ModelMatrix.of(x), groups)
    weights = tilt(columns, start, np.bincount(groups, feasible), feasible @ x)
    written_out = np.hstack([x, np.eye(count)[groups]])
    assert_allclose(weights @ written_out, feasible @ written_out, rtol=1e-7, atol=1e-8)
    logs = np.log(weights / start)
    assert_allclose(
        written_out @ np.linalg.lstsq(written_out, logs, rcond=None)[0], logs, atol=1e-7
    )


def test_the_regression_within_groups_equals_one_with_dummies():
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=(200, 2)), np.arange(200) % 30
    y, weights = rng.normal(size=200), rng.uniform(1, 9, 200)
    written_out, roots = np.hstack([x, np.eye(30)[groups]]), np.sqrt(weights)
    expected = np.linalg.lstsq(written_out * roots[:, None], y * roots, rcond=None)[0]
    regression = WithinGroups(GroupedColumns(ModelMatrix.of(x), groups), weights)
    assert_allclose(regression.slopes(y), expected[:2])
    assert_allclose(regression.fitted(y), written_out @ expected)
