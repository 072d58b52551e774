"""Yun's decomposition, Heckman's correction and the concentration index, against their formulas."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import BINARY, assert_same_result, clustered


def columns(frame, *names):
    return np.column_stack([np.ones(len(frame)), *(frame[name] for name in names)])


def most_likely(distribution, x, y, weights):
    """Fit a binary model by a general optimiser."""

    def loss(b):
        return -weights @ distribution((2 * y - 1) * (x @ b)) / weights.sum()

    return minimize(loss, np.zeros(x.shape[1]), jac="3-point", tol=1e-11).x


def least_squares(x, y, weights):
    return np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ y)


def two_steps(frame):
    """Return the coefficients of y on y's covariate and the Mills ratio, and the ratio's mean."""
    z = columns(frame, "x1")
    index = z @ most_likely(norm.logcdf, z, frame.yb.to_numpy(), frame.w.to_numpy())
    seen = frame.assign(mills=norm.pdf(index) / norm.cdf(index)).query("yb == 1")
    fitted = least_squares(columns(seen, "x2", "mills"), seen.y, seen.w.to_numpy())
    return fitted, np.average(seen.mills, weights=seen.w)


def midranks(values, weights):
    values, shares = np.asarray(values), np.asarray(weights / weights.sum())
    return np.array([shares @ ((values < v) + 0.5 * (values == v)) for v in values])


def twice_covariance(values, frame, rank):
    ranks = midranks(frame[rank], frame.w)
    return 2 * np.average(values * (ranks - 0.5), weights=frame.w)


def assert_adds_up(result, whole):
    rows = result.coef()
    parts = [name for name in rows.index if ":" not in name and not name.startswith("mean")]
    assert rows[parts].drop(whole).sum() == pytest.approx(rows[whole], abs=1e-12)
    for part in parts:
        detail = rows[rows.index.str.startswith(f"{part}:")]
        if len(detail):
            assert detail.sum() == pytest.approx(rows[part], abs=1e-12)


def test_yun_shares_mean_predictions_as_the_index_is_shared(data, design):
    groups = [data[data.t == level] for level in (1, 0)]
    x1, x2 = (columns(group, "x1", "y") for group in groups)
    b1, b2 = (
        most_likely(lambda v: np.log(expit(v)), x, group.yb.to_numpy(), group.w.to_numpy())
        for x, group in zip((x1, x2), groups)
    )
    w1, w2 = (group.w / group.w.sum() for group in groups)
    explained = w1 @ expit(x1 @ b1) - w2 @ expit(x2 @ b1)
    unexplained = w2 @ (expit(x2 @ b1) - expit(x2 @ b2))
    by_means, by_slopes = (w1 @ x1 - w2 @ x2) * b1, w2 @ x2 * (b1 - b2)
    rows = sc.svy_oaxaca("yb ~ t | x1 + y", design, family="binomial", reference="first").coef()
    assert_allclose(
        rows[["explained:x1", "explained:y"]], explained * by_means[1:] / by_means.sum(), rtol=1e-4
    )
    assert_allclose(
        rows[["unexplained:Intercept", "unexplained:x1", "unexplained:y"]],
        unexplained * by_slopes / by_slopes.sum(),
        rtol=1e-4,
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_yun_and_fairlie_explain_the_same_total(design, link):
    yun = sc.svy_oaxaca(BINARY, design, family="binomial", link=link).tidy().loc["explained"]
    fairlie = sc.svy_fairlie(BINARY, design, link=link).tidy().loc["explained"]
    assert_allclose(yun[["estimate", "se"]], fairlie[["estimate", "se"]], rtol=1e-6)


def test_an_offset_gives_each_groups_events_over_its_exposure(data):
    data = data.assign(years=np.exp(data.x1 / 3))
    rows = sc.svy_oaxaca(
        "x2 ~ t | f + offset(log(years))", clustered(data), family="poisson"
    ).coef()
    treated = data[data.t == 1]
    assert rows["mean_first"] == pytest.approx(treated.w @ treated.x2 / (treated.w @ treated.years))


def test_shares_of_an_index_that_nearly_cancels_draw_a_warning():
    rng = np.random.default_rng(0)
    t = np.arange(20_000) % 2
    a, b = t + rng.normal(size=(2, len(t)))
    frame = pd.DataFrame({"t": t, "a": a, "b": b, "y": rng.random(len(t)) < expit(a - b + t)})
    with pytest.warns(SvyCausalWarning, match="nearly cancel in the explained"):
        sc.svy_oaxaca("y ~ t | a + b", sc.SurveyDesign(frame), family="binomial")


@pytest.mark.parametrize("option", [{"statistics": "gini"}, {"reweight": True}, {"split": True}])
def test_yun_refuses_an_option_without_meaning_by_name(design, option):
    with pytest.raises(SvyCausalError, match=f"{next(iter(option))}="):
        sc.svy_oaxaca(BINARY, design, family="binomial", **option)


@pytest.mark.parametrize("options", [{}, {"reference": 0.3}, {"kind": "threefold"}])
def test_the_parts_add_up(design, options):
    assert_adds_up(sc.svy_oaxaca(BINARY, design, family="binomial", **options), "gap")
    assert_adds_up(sc.svy_oaxaca("y ~ t | x2 + f", design, selection="yb ~ x1", **options), "gap")


def test_heckman_is_a_probit_and_then_least_squares(data, design):
    rows = sc.svy_heckman("y ~ x2", design, selection="yb ~ x1").coef()
    assert_allclose(rows[["Intercept", "x2", "mills"]], two_steps(data)[0], rtol=1e-5)


@pytest.mark.parametrize("unseen", [0, np.nan, -5])
def test_the_values_of_those_not_selected_are_ignored(data, design, unseen):
    hidden = data.assign(x2=data.x2.where(data.yb == 1, unseen), f=data.f.where(data.yb == 1, "z"))
    fits = (
        sc.svy_heckman("log(x2) ~ f + t", each, selection="yb ~ x1")
        for each in (design, clustered(hidden))
    )
    assert_same_result(*fits)


def test_a_selected_row_without_its_outcome_leaves_both_steps(data):
    lacks = (data.yb == 1) & (data.index % 20 == 0)
    design = clustered(data.assign(y=data.y.mask(lacks), keep=~lacks))
    fit = sc.svy_heckman("y ~ x2", design, selection="yb ~ x1")
    assert fit.nobs == len(data) - lacks.sum()
    assert_same_result(fit, sc.svy_heckman("y ~ x2", design.subset("keep"), selection="yb ~ x1"))


@pytest.mark.parametrize("selection", ["yb ~ x1", "yb ~ x1 + copied"])
def test_a_correction_that_rests_on_normality_draws_a_warning(design, selection):
    with pytest.warns(SvyCausalWarning, match="normal"):
        sc.svy_heckman("y ~ x1", design, selection=selection)


def test_a_term_that_gives_selection_away_is_named(data):
    design = clustered(data.assign(rare=(data.yb == 1) & (data.index % 9 == 0)))
    with pytest.warns(SvyCausalWarning, match="rare"):
        sc.svy_heckman("y ~ x2", design, selection="yb ~ x1 + rare")


def test_selection_takes_each_groups_correction_from_the_gap(data, design):
    (b1, mills1), (b2, mills2) = (two_steps(data[data.t == level]) for level in (1, 0))
    both = sc.svy_oaxaca("y ~ t | x2", design, selection="yb ~ x1").coef()
    first = sc.svy_oaxaca("y ~ t | x2", design, selection="yb ~ x1", selected=1).coef()
    assert both["selection"] == pytest.approx(b1[2] * mills1 - b2[2] * mills2, rel=1e-4)
    assert first["selection"] == pytest.approx(b1[2] * mills1, rel=1e-4)
    assert both["gap"] == pytest.approx(
        sc.svy_ttest("y ~ t", design.subset("yb == 1")).coef().item()
    )


def test_a_group_in_which_all_are_selected_is_not_corrected(data):
    design = clustered(data.assign(works=data.yb.where(data.t == 1, 1)))
    result = sc.svy_oaxaca("y ~ t | x2", design, selection="works ~ x1")
    assert_same_result(
        result, sc.svy_oaxaca("y ~ t | x2", design, selection="works ~ x1", selected=1)
    )
    assert "t = 0, everyone is selected, so there is no correction" in " ".join(str(result).split())


def test_a_medical_table_shows_a_level_once_beside_a_plain_regression(design):
    corrected = sc.svy_heckman("y ~ f", design, selection="yb ~ x1")
    plain = sc.svy_glm("y ~ f", design.subset("yb == 1"))
    table = sc.svy_table({"Heckman": corrected, "Plain": plain}, style="medical")
    assert table.to_frame().index.is_unique
    assert str(table).count(f"{plain.coef()['f[c]']:.2f} (") == 1


@pytest.mark.parametrize("kind", ["standard", "generalized", "erreygers", "wagstaff"])
def test_each_index_scales_the_covariance_with_the_midranks(data, design, kind):
    mean = np.average(data.x2, weights=data.w)
    factor = {
        "standard": 1 / mean,
        "generalized": 1,
        "erreygers": 4 / 60,
        "wagstaff": 60 / ((70 - mean) * (mean - 10)),
    }[kind]
    options = {"bounds": (10, 70)} if kind in ("erreygers", "wagstaff") else {}
    result = sc.svy_concentration("x2 ~ round(y) | x1 + f", design, kind=kind, **options)
    expected = factor * twice_covariance(data.x2, data.assign(rank=data.y.round()), "rank")
    assert result.coef()["index"] == pytest.approx(expected)
    assert_adds_up(result, "index")


def test_a_terms_part_is_its_elasticity_times_its_own_index(data, design):
    row = sc.svy_concentration("yb ~ y | x2 + x1", design).tidy().loc["explained:x2"]
    slope = least_squares(columns(data, "x2", "x1"), data.yb, data.w.to_numpy())[1]
    mean_x, mean_y = np.average(data[["x2", "yb"]], weights=data.w, axis=0)
    assert row.elasticity == pytest.approx(slope * mean_x / mean_y)
    assert row.own_index == pytest.approx(twice_covariance(data.x2, data, "y") / mean_x)
    assert row.estimate == pytest.approx(row.elasticity * row.own_index)


def test_a_factor_has_an_elasticity_for_each_level_and_none_as_a_whole(design):
    result = sc.svy_concentration("yb ~ y | f", design)
    by_level = sc.svy_concentration("yb ~ y | f", design, detail="level").tidy()
    assert result.tidy().elasticity.isna().all()
    assert f"{by_level.own_index['explained:f[c]']:.3f}" in str(result)


def test_tied_ranks_give_one_answer_in_any_order_of_rows(data):
    data = data.assign(fifth=pd.qcut(data.y, 5, labels=list("zyxwv")))
    shuffled = data.assign(fifth=data.fifth.cat.codes).sample(frac=1, random_state=0)
    assert_same_result(
        *(sc.svy_concentration("yb ~ fifth", clustered(d)) for d in (data, shuffled))
    )


def test_the_index_is_twice_the_area_between_the_curve_and_the_diagonal(design):
    result = sc.svy_concentration("yb ~ y", design)
    curve = max(result.plot(ax=Figure().subplots()).lines, key=lambda line: len(line.get_xdata()))
    heights = curve.get_ydata()
    area = np.diff(curve.get_xdata()) @ (heights[1:] + heights[:-1]) / 2
    assert 1 - 2 * area == pytest.approx(result.coef().item(), abs=0.002)
    assert "more of yb at higher values of y" in str(result)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("yb ~ f", {}, "no order"),
        ("yb ~ ordered(f)", {}, "no order"),
        ("y ~ x1", {}, "generalized"),
        ("I(0 * yb) ~ x1", {}, "generalized"),
        ("x2 ~ x1", {"kind": "erreygers"}, "bounds="),
    ],
)
def test_an_index_without_meaning_is_refused(design, formula, options, message):
    with pytest.raises(SvyCausalError, match=message):
        sc.svy_concentration(formula, design, **options)


def test_splitting_a_row_in_time_changes_no_share_of_a_rate(data):
    whole = data.assign(years=np.exp(data.x1), events=2 * data.x2)
    halves = whole[whole.x1 > 0].assign(years=lambda d: d.years / 2, events=lambda d: d.x2)
    split = pd.concat([whole[whole.x1 <= 0], halves, halves])
    formula = "events ~ t | x1 + f + offset(log(years))"
    assert_same_result(
        *(sc.svy_oaxaca(formula, clustered(d), family="poisson") for d in (whole, split))
    )


@pytest.mark.parametrize("kept", [slice(None, None, 3), slice(None)])
def test_only_a_corrected_group_needs_the_selections_covariates(data, design, kept):
    gaps = data.assign(x1=data.x1.mask(data.index.isin(data.index[data.t == 0][kept])))
    options = {"selection": "yb ~ x1 + x2", "selected": 1}
    assert_same_result(
        *(sc.svy_oaxaca("y ~ t | x2", d, **options) for d in (design, clustered(gaps)))
    )


def test_an_imputed_outcome_cannot_mark_the_selected(data):
    imputed = clustered(data.assign(y=data.y.where(data.yb == 1))).impute("~ y + t + x2", m=2)
    with pytest.raises(SvyCausalError, match="no longer shows who is selected"):
        sc.svy_oaxaca("y ~ t | x2", imputed, selection="~ x1")


def test_a_stratum_can_be_the_excluded_variable(design):
    assert "alone: stratum" in " ".join(
        str(sc.svy_heckman("y ~ x1", design, selection="yb ~ x1 + stratum")).split()
    )


@pytest.mark.parametrize(
    ("formula", "selection", "message"),
    [
        ("y ~ x2", "x1 > limit ~ sin(x2)", "exactly"),
        ("log(yb * x2) ~ t", "~ x1", "Check who is selected"),
    ],
)
def test_a_selection_that_leaves_nothing_to_model_is_refused(data, formula, selection, message):
    design = clustered(data.assign(limit=data.x1.nlargest(4).min()))
    with pytest.raises(SvyCausalError, match=message):
        sc.svy_heckman(formula, design, selection=selection)


def test_intervals_as_text_are_ranked_by_their_edges(data):
    bands = pd.cut(data.x2, [5, 20, 50, 100]).cat.rename_categories(
        ["(5, 9]", "(9, 50]", "(50, 99]"]
    )
    design = clustered(data.assign(text=bands.astype(str), number=bands.cat.codes))
    result = sc.svy_concentration("yb ~ text", design)
    assert_same_result(result, sc.svy_concentration("yb ~ number", design))
    assert "(5, 9] < (9, 50] < (50, 99]" in str(result)


def test_a_medical_table_shows_both_groups_means_and_names_the_index(design):
    gap = sc.svy_oaxaca(BINARY, design)
    assert f"{gap.coef()['mean_first']:.2f}" in str(sc.svy_table([gap], style="medical"))
    index = sc.svy_concentration("yb ~ y", design, kind="erreygers")
    assert "across y is Erreygers's" in str(sc.svy_table([index], style="medical"))
