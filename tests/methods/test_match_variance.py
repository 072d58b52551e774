"""Matching's standard errors, against (M1) to (M6) of docs/methods/matching.md by brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svycausal import svy_match
from svycausal.methods.match.matched import MatchedSample
from tests.helpers import clustered, covariance_by_derivatives, simulated

FORMULA = "y ~ t | x1 + x2"


def smoother(columns, weights):
    """The map from an outcome to its weighted regression's coefficients."""
    return np.linalg.solve((columns.T * weights) @ columns, columns.T * weights)


def fitted(columns, weights, values):
    return columns @ (smoother(columns, weights) @ values)


def dummies(codes):
    return pd.get_dummies(codes).to_numpy(float)


def effective_size(weights):
    return weights.sum() ** 2 / (weights @ weights)


def runs(scores, effective):
    """Indicators of runs along the score, of n^(2/3) rows and 40 effective matches or more."""
    n = len(scores)
    count = max(int(n / max(n ** (2 / 3), 40 * n / effective)), 1)
    return dummies(((scores.argsort().argsort() + 0.5) / n * count).astype(int))


class Matched:
    """The pairs and final weights of a result, with its two regressions done again."""

    def __init__(self, data, adjust, **options):
        self.data, self.adjust = data, adjust
        self.result = result = svy_match(FORMULA, clustered(data), adjust=adjust, **options)
        self.t, self.y, self.w = (data[name].to_numpy() for name in ("t", "y", "w"))
        self.final = result.data.final_weight.reindex(data.index, fill_value=0).to_numpy()
        self.shares = np.zeros((len(data), len(data)))
        self.shares[result.pairs.focal, result.pairs.match] = result.pairs.share
        self.x = np.c_[np.ones(len(data)), data.x1, data.x2]
        self.logit = np.zeros(len(data))
        for _ in range(10):
            self.e = 1 / (1 + np.exp(-self.logit))
            spread = self.e * (1 - self.e)
            self.logit += fitted(self.x, self.w * spread, (self.t - self.e) / spread)
        self.score_influence = smoother(self.x, self.w * spread) * (self.t - self.e) / spread
        self.columns = np.c_[self.t, self.x[:, : 3 if adjust else 1]]
        self.residual = self.y - fitted(self.columns, self.final, self.y)
        self.leverage = np.diag(self.columns @ smoother(self.columns, self.final))

    def links(self, group):
        """The focal rows, their matches in this group, and the shares between the two."""
        shares = self.shares * (self.t == group)
        focal, matches = np.flatnonzero(shares.any(axis=1)), np.flatnonzero(shares.any(axis=0))
        assert len(matches) < 300  # or the line in the score has several pieces
        return focal, matches, shares[np.ix_(focal, matches)]

    def line(self, values, matches, at, weights=1.0):
        index = self.logit[matches]
        level, slope = smoother(np.c_[np.ones(len(index)), index], weights) @ values[matches]
        return level + slope * self.logit[at].clip(index.min(), index.max())

    def at_margin(self, matches, cells):
        """The residual's line at the nearest unused control, or its mean in a cell without one."""
        unused = (self.final == 0) & (self.t == self.t[matches[0]])
        is_open = unused & (cells == cells[matches, None])
        nearest = np.where(is_open, np.abs(self.e - self.e[matches, None]), np.inf).argmin(axis=1)
        there, here = (self.line(self.residual, matches, at) for at in (nearest, matches))
        return np.where(is_open.any(axis=1), there, fitted(dummies(cells[matches]), 1.0, here))

    def through_score(self, group, matches, weighted_residuals):
        """(M4)."""
        return (-1 if group else 1) * weighted_residuals @ self.x[matches] @ self.score_influence

    def assert_standard_errors(self, added):
        """`added` is the influence on each group's total, beyond that under fixed weights."""
        target = self.w * self.shares.any(axis=1)

        def statistic(frame):
            factor = frame.factor.to_numpy()
            coef = smoother(self.columns, self.final * factor) @ self.y
            level = np.average(self.columns[:, 1:] @ coef[1:], weights=target * factor)
            first, second = (
                level + k * coef[0] + (factor - 1) @ added.get(k, 0 * factor) / size
                for k, size in ((1, self.final @ self.t), (0, self.final @ (1 - self.t)))
            )
            return first - second, first, second

        expected = np.sqrt(np.diag(covariance_by_derivatives(statistic, self.data)))
        assert_allclose(np.r_[self.result.se(), self.result.means().se()], expected, rtol=1e-6)


def added_by_pairs(matched, transfer, runs_short):
    """Return the influence that matching on the score adds to each group's total."""
    added, residual = {}, matched.residual
    for group in np.unique(matched.t[matched.result.pairs.match]):
        focal, matches, s = matched.links(group)
        w_i, w_j, r = matched.w[focal], matched.w[matches], residual[matches]
        f, u = (matched.line(values, matches, matches) for values in (residual, matched.w))
        if runs_short:
            f = matched.at_margin(matches, np.zeros(len(matched.data)))
        ratio, kept = np.ones(len(focal)), 1.0
        if transfer == "local":
            near = runs(matched.logit[focal], effective_size(w_j * s.sum(axis=0)))
            ratio = near @ ((w_i @ near) / (s @ w_j @ near))
        carried = s * w_i[:, None] if transfer is True else s * np.outer(ratio, w_j)
        a = carried.sum(axis=0)
        assert_allclose(matched.final[matches], a + w_j * matched.shares[matches].sum(axis=1))

        moved = carried * f if transfer is True else s * np.outer(ratio, u * f)
        to_focal, to_match = moved.sum(axis=1), -moved.sum(axis=0)
        if transfer == "local":
            level = near @ ((carried @ r @ near) / (w_i @ near))
            to_focal += level * (w_i - ratio * (s @ u))
            to_match -= (ratio * level) @ s * (w_j - u)
            share_of_run = (carried.T @ near / (w_i @ near)).sum(axis=1)
            kept = np.sqrt(1 - np.minimum(share_of_run, 0.5))
        if matched.adjust:
            kept = 1 - matched.leverage[matches]
        unpredicted = r - matched.line(residual, matches, matches, a)
        added[group] = matched.through_score(group, matches, a * unpredicted)
        added[group][focal] += to_focal
        added[group][matches] += to_match + a * (r - f) * (1 / kept - 1)
    return added


@pytest.mark.parametrize("adjust", [True, False])
@pytest.mark.parametrize("transfer", ["local", True, False])
@pytest.mark.parametrize(
    "options",
    [{}, {"caliper": 0.1, "estimand": "ATC"}, {"replace": True, "ratio": 2, "estimand": "ATE"}],
    ids=["controls run short", "within a caliper", "both groups seek matches"],
)
def test_pairs_move_what_the_score_fixes_to_the_focal_rows(options, transfer, adjust):
    """(M3), the two terms for the local ratio R, (M4), and the correction for leverage."""
    data = simulated(400)
    matched = Matched(data, adjust, transfer=transfer, **options)
    matched.assert_standard_errors(added_by_pairs(matched, transfer, runs_short=not options))


def test_a_match_counts_as_at_most_half_of_its_neighbourhood():
    data = simulated(400)
    data.loc[data.query("t == 0").x1.idxmax(), "w"] = 600
    matched = Matched(data, False)
    assert matched.final.max() > 0.5 * matched.final @ (1 - matched.t)
    matched.assert_standard_errors(added_by_pairs(matched, "local", runs_short=True))


def test_a_tied_score_moves_its_mean_to_the_focal_rows():
    data = simulated(400).assign(x1=lambda d: 1 * (d.x1 > 0), x2=lambda d: 1 * (d.x2 > 40))
    data["y"] += 3 * data.x1 * data.x2
    matched = Matched(data, False, transfer=True, replace=True)
    focal, matches, shares = matched.links(0)
    final = matched.final[matches]
    ties = dummies((2 * data.x1 + data.x2)[matches])
    assert ties.sum(axis=0).min() >= 5

    unpredicted = matched.residual[matches] - matched.line(
        matched.residual, matches, matches, final
    )
    tie_means = fitted(ties, final, unpredicted)
    fixed = matched.line(matched.residual, matches, matches) + tie_means
    added = matched.through_score(0, matches, final * (unpredicted - tie_means))
    added[focal] += matched.w[focal] * (shares @ fixed)
    added[matches] -= final * fixed
    matched.assert_standard_errors({0: added})


def test_what_a_calipers_variable_predicts_does_not_vary_with_the_score(rng):
    data = simulated(400).assign(z=lambda d: d.x1 + rng.normal(size=400), y=lambda d: d.y + d.z)
    matched = Matched(data, False, transfer=True, caliper={"z": 0.3})
    focal, matches, shares = matched.links(0)
    final = matched.final[matches]
    columns = np.c_[np.ones(len(data)), matched.logit, data.z][matches]
    slope = (smoother(columns, 1.0) @ matched.residual[matches])[-1]
    along_caliper = slope * data.z.to_numpy()
    remainder = matched.residual - along_caliper

    fixed = matched.line(remainder, matches, matches) + along_caliper[matches]
    unpredicted = remainder[matches] - matched.line(remainder, matches, matches, final)
    added = matched.through_score(0, matches, final * unpredicted)
    added[focal] += matched.w[focal] * (shares @ fixed)
    added[matches] -= final * fixed
    matched.assert_standard_errors({0: added})


@pytest.mark.parametrize("replace", [True, False])
def test_an_exact_cell_moves_its_mean_to_the_focal_rows(replace):
    data = simulated(400)
    matched = Matched(data, False, transfer=True, exact="f", replace=replace, caliper=1)
    focal, matches, s = matched.links(0)
    a, r, cells = matched.final[matches], matched.residual, dummies(data.f[matches])
    predicted = matched.line(r, matches, matches, a)
    levels = fitted(cells, a, r[matches] - predicted)
    f = matched.line(r, matches, matches) + levels
    added = matched.through_score(0, matches, a * (r[matches] - predicted - levels))
    added[focal] += matched.w[focal] * (s @ f)
    added[matches] -= a * f
    matched.assert_standard_errors({0: added})


@pytest.mark.parametrize("adjust", [True, False])
@pytest.mark.parametrize("replace", [True, False])
def test_calibrated_matches_keep_what_the_totals_do_not_fix(replace, adjust):
    """(M6), in cells too small to have runs of their own."""
    data = simulated(400).assign(cell=lambda d: d.index % 17, y=lambda d: d.y + d.w)
    matched = Matched(data, adjust, exact="cell", replace=replace)
    focal, matches, s = matched.links(0)
    w_i, w_j, e = matched.w[focal], matched.w[matches], matched.e[matches]
    a, r, cells = matched.final[matches], matched.residual[matches], dummies(data.cell[matches])
    assert cells.sum(axis=0).max() < 20

    effective = effective_size(w_j * s.sum(axis=0))
    knots = np.quantile(e, np.linspace(0, 1, int(effective / 25) + 2)[1:-1])
    z = np.c_[e, np.maximum(e[:, None] - knots, 0)]
    controls = data.w[data.t == 0].groupby(data.cell)
    others = (controls.transform("sum")[matches] - w_j) / (controls.transform("size")[matches] - 1)
    transferred, pooled = w_i @ s, np.c_[runs(e, effective), z]
    guide = transferred * w_j / others.to_numpy()
    for _ in range(20):
        guide *= np.exp(fitted(pooled, guide, transferred / guide - 1))
    log_v = np.log(guide / transferred)
    assert_allclose(a @ np.c_[cells, z, log_v], np.r_[transferred @ np.c_[cells, z], guide @ log_v])

    coef = smoother(np.c_[cells, z, log_v], a) @ r
    f = np.c_[cells, z, log_v] @ coef
    returned = coef[-1] * (log_v - fitted(pooled, guide, log_v))
    # Independent errors of variance one must give the total its variance, the sum of a^2.
    to_means = cells @ smoother(cells, a)
    in_focal = np.sum((w_i[:, None] * (s @ to_means)) ** 2)
    in_matches = np.sum((a[:, None] * (np.eye(len(a)) - to_means)) ** 2)
    kappa = np.sqrt((a @ a - in_focal) / in_matches)
    kept = 1 - matched.leverage[matches] * adjust
    here = matched.line(matched.residual, matches, matches)
    shortage = 0 if replace else matched.at_margin(matches, data.cell.to_numpy()) - here

    added = matched.through_score(0, matches, a * (r - f + returned))
    added[focal] += w_i * (s @ (f - returned + shortage))
    added[matches] += (kappa * a * (r - f) + guide * returned) / kept - transferred * shortage
    added[matches] -= a * r
    matched.assert_standard_errors({0: added})


def test_the_score_adds_nothing_when_every_control_is_taken(data):
    rows = data.groupby("t").head(150)
    estimated = svy_match(FORMULA, clustered(rows), adjust=False)
    known = svy_match(FORMULA, clustered(estimated.data), adjust=False, scores="propensity")
    assert_allclose(estimated.se(), known.se())


@pytest.fixture
def matched_samples(monkeypatch):
    """The matched samples whose means a test estimates, in order."""
    samples = []
    means = MatchedSample.means

    def recorded(sample, *args, **options):
        samples.append(sample)
        return means(sample, *args, **options)

    monkeypatch.setattr(MatchedSample, "means", recorded)
    return samples


def sparse_cells():
    """Cells of three focal rows and one control, and a few light ones with two of each."""
    data = simulated(400)
    place = data.index % 4
    is_light = data.index < 80
    return data.assign(
        cell=data.index // 4,
        t=np.where(is_light, place < 2, place < 3).astype(int),
        w=data.w * np.where(is_light, 0.2, 1),
    )


def test_small_cells_inflate_a_residual_at_most_threefold(matched_samples):
    data = sparse_cells()
    matched = Matched(data, False, exact="cell", replace=True, ratio=2)
    focal, matches, shares = matched.links(0)
    final = matched.final[matches]
    cells = dummies(data.cell[matches])
    to_means = cells @ smoother(cells, final)
    in_focal = np.sum((matched.w[focal, None] * (shares @ to_means)) ** 2)
    in_matches = np.sum((final[:, None] * (np.eye(len(final)) - to_means)) ** 2)
    assert final @ final - in_focal > 4**2 * in_matches

    (transfer,) = matched_samples[0].transfers.values()
    assert not transfer.is_restored
    fixed, influence = transfer.split(matched.y)
    assert_allclose(influence[matches], 3 * final * (matched.y - fixed)[matches], atol=1e-9)


def test_the_noise_in_the_cost_of_transfer_is_that_of_independent_residuals(matched_samples):
    matched = Matched(simulated(400), False, transfer=True)
    _, matches, _ = matched.links(0)
    final = matched.final[matches]
    relative = matched.w[matches] / np.average(matched.w[matches], weights=final)
    residuals = matched.y[matches] - fitted(matched.x[matches], final, matched.y[matches])
    terms = final * (relative - 1) * residuals / final.sum()
    cost = matched_samples[0].cost_of_transfer(matched.y)
    assert_allclose(cost, [-terms.sum(), np.linalg.norm(terms)])


def test_the_noise_in_the_cost_of_flattening_is_that_of_a_robust_slope(matched_samples):
    """The cost is a multiple of the outcome's slope on log v, so the two share a t statistic."""
    matched = Matched(sparse_cells(), False, exact="cell", replace=True, ratio=2)
    (transfer,) = matched_samples[0].transfers.values()
    guide = transfer.guide
    y = matched.y[transfer.rows]
    logs = np.log(guide.weights / transfer.transferred)
    columns = np.c_[dummies(guide.columns.groups), guide.columns.matrix.toarray()]
    roots = np.sqrt(guide.weights)
    scaled = roots[:, None] * columns
    values = roots[:, None] * np.c_[logs, y]
    terms = (values - scaled @ np.linalg.lstsq(scaled, values, rcond=1e-10)[0]).prod(axis=1)
    cost = transfer.cost_of_flattening(matched.y)
    assert_allclose(cost.standard_error / abs(cost.value), np.linalg.norm(terms) / abs(terms.sum()))
