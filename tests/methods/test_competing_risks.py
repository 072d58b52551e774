"""Cumulative incidence, and the models for one cause among several."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import svycausal as sc
from svycausal import SvyCausalError, SvyCausalWarning
from tests.helpers import assert_same_result, clustered, flat, said

WORDS = {0: "alive", 1: "heart", 2: "cancer", 3: "other"}


@pytest.fixture
def data(data):
    cause = data.yb * (1 + (data.y > 1.5) + (data.y > 3))
    return data.assign(cause=cause, why=cause.map(WORDS))


def incidence(rows, weights, cause, time):
    """Aalen and Johansen's estimate, one time after another."""
    survival, total = 1.0, 0.0
    for t in np.unique(rows.x2[rows.x2 <= time]):
        at_risk = weights[rows.x2 >= t].sum()
        total += survival * weights[(rows.x2 == t) & (rows.cause == cause)].sum() / at_risk
        survival *= 1 - weights[(rows.x2 == t) & (rows.cause > 0)].sum() / at_risk
    return total


def uncensored_before(rows, time):
    """The weighted share not censored before the time. At a tie, the failures leave first."""
    share = 1.0
    for t in np.unique(rows.x2[rows.x2 < time]):
        censored = rows.w[(rows.x2 == t) & (rows.cause == 0)].sum()
        share *= 1 - censored / (censored + rows.w[rows.x2 > t].sum())
    return share


def fine_gray(strata):
    """Maximise the partial likelihood with every row's weight at every time written out."""
    terms = []
    for rows in strata:
        g = {t: uncensored_before(rows, t) for t in rows.x2.unique()}
        for t in rows.x2[rows.cause == 1].unique():
            stays = (rows.cause > 1) * g[t] / rows.x2.map(g)
            at_risk = rows.w * np.where(rows.x2 >= t, 1, stays)
            failing = rows.w * ((rows.x2 == t) & (rows.cause == 1))
            terms.append((rows[["x1", "t"]].to_numpy(), at_risk.to_numpy(), failing.to_numpy()))

    def loss(b):
        return sum(d.sum() * np.log(r @ np.exp(x @ b)) - d @ x @ b for x, r, d in terms)

    return minimize(loss, np.zeros(2), method="Nelder-Mead", tol=1e-9).x


def test_the_curves_are_aalen_and_johansens(data, design):
    result = sc.svy_km("Surv(x2, cause) ~ t", design, event=2, times=[30, 55])
    expected = [incidence(rows, rows.w, 2, t) for _, rows in data.groupby("t") for t in (30, 55)]
    assert result.coef().index[0] == "t[0]:incidence[30]"
    assert_allclose(result.coef(), expected)


def test_the_causes_add_up_to_the_risk_of_any(design):
    each = [sc.svy_km("Surv(x2, cause) ~ 1", design, event=k, times=50) for k in (1, 2, 3)]
    total = sc.svy_joint(dict(zip("abc", each))).contrast([1, 1, 1])
    survival = sc.svy_km("Surv(x2, cause > 0) ~ 1", design, times=50)
    assert_allclose([total.coef(), total.se()], [1 - survival.coef(), survival.se()])
    assert_same_result(sc.svy_km("Surv(x2, cause) ~ 1", design, event=[1, 2, 3], times=50), total)


def test_the_cause_specific_model_censors_the_other_causes(design):
    fit = sc.svy_cox("Surv(x2, why) ~ x1 + t", design, event="heart")
    assert_same_result(fit, sc.svy_cox("Surv(x2, cause == 1) ~ x1 + t", design))
    assert "log cause-specific hazard ratio" in flat(fit)


@pytest.mark.parametrize("strata", ["", "+ strata(f)"])
def test_fine_and_grays_model_equals_the_written_out_likelihood(data, design, strata):
    fit = sc.svy_cox(
        f"Surv(x2, cause) ~ x1 + t {strata}", design, event=1, model="fine_gray", ties="breslow"
    )
    assert_allclose(
        fit.coef(),
        fine_gray([rows for _, rows in data.groupby("f")] if strata else [data]),
        atol=1e-6,
    )


def test_without_other_causes_it_is_coxs_model(design):
    fit = sc.svy_cox("Surv(x2, yb) ~ x1", design, event=1, model="fine_gray")
    assert_same_result(fit, sc.svy_cox("Surv(x2, yb) ~ x1", design))


def test_without_censoring_the_others_stay_to_the_end(design):
    design = design.subset("cause > 0")
    fit = sc.svy_cox("Surv(x2, cause) ~ x1", design, event=1, model="fine_gray")
    plain = sc.svy_cox("Surv(ifelse(cause == 1, x2, 99), cause == 1) ~ x1", design)
    assert_same_result(fit, plain)
    assert_same_result(fit.concordance(), plain.concordance())
    assert_allclose(fit.aic(), plain.aic())
    curves = sc.svy_km("Surv(x2, cause) ~ t", design, event=1)
    logrank = sc.svy_km("Surv(ifelse(cause == 1, x2, 99), cause == 1) ~ t", design).logrank()
    assert curves.logrank().pvalue == pytest.approx(logrank.pvalue)


@pytest.mark.parametrize("method", [sc.svy_ipw, sc.svy_subclass, sc.svy_match])
def test_an_effect_compares_incidences_under_the_final_weights(design, method):
    result = method("Surv(x2, why) ~ t | x1", design, time=50, event="heart", adjust=False)
    rows = result.design.data
    weights = result.design.weights
    risks = [incidence(rows[rows.t == t], weights[rows.t == t], 1, 50) for t in (1, 0)]
    assert result.coef().iloc[0] == pytest.approx(risks[0] - risks[1])


def test_the_header_counts_each_cause(data, design):
    counts = data.why.value_counts()
    text = flat(sc.svy_km("Surv(x2, why) ~ 1", design, event="heart"))
    assert "the event is why = heart, and censoring is why = alive" in text
    assert f"{counts.heart} events; competing: {counts.cancer} with why = cancer" in text
    assert f"{counts.other} with why = other; {counts.alive} censored" in text


def test_a_subset_without_the_censored_is_not_read_as_one_and_two(data, design):
    rows = data[data.cause.isin([1, 2])]
    result = sc.svy_km("Surv(x2, cause) ~ 1", design.subset("cause %in% 1:2"), event=2, times=50)
    assert_allclose(result.coef(), incidence(rows, rows.w, 2, 50))


def test_a_status_of_one_and_two_keeps_its_meaning(design):
    with pytest.warns(SvyCausalWarning, match="1 was taken as censored"):
        fit = sc.svy_cox("Surv(x2, yb + 1) ~ x1", design, event=2)
    assert_same_result(fit, sc.svy_cox("Surv(x2, yb) ~ x1", design))


def test_another_word_for_censored(design):
    design = design.assign(fate="ifelse(why == 'alive', 'left', why)")
    with pytest.raises(SvyCausalError, match="Say which means no event with censored="):
        sc.svy_cox("Surv(x2, fate) ~ x1", design, event="heart")
    fit = sc.svy_cox(
        "Surv(x2, fate) ~ x1", design, event="heart", censored="left", model="fine_gray"
    )
    assert_same_result(fit, sc.svy_cox("Surv(x2, cause) ~ x1", design, event=1, model="fine_gray"))


def test_a_cause_without_events_has_no_interval(design):
    design = design.subset("cause != 3 | t == 0")
    curves, text = said(sc.svy_km, "Surv(x2, cause) ~ t", design, event=3, times=60)
    assert "no variation" in text and curves.confint().iloc[1].isna().all()
    effect, _ = said(sc.svy_ipw, "Surv(x2, cause) ~ t | x1", design, event=3, time=60)
    assert effect.se().isna().all()
    with pytest.raises(SvyCausalError, match="No row left has an event"):
        sc.svy_cox("Surv(x2, cause) ~ x1", design.subset("t == 1"), event=3)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("Surv(x2, cause)", {}, "several causes: 1, 2, 3. Name the one of interest with event="),
        ("Surv(x2, why)", {}, "several causes: cancer, heart, other"),
        ("Surv(x2, why)", {"event": "hart"}, "Did you mean 'heart'"),
        ("Surv(x2, cause)", {"event": 0}, "both the event and censored"),
        ("Surv(x2, yb + 1)", {"event": 1}, "1 usually means censored"),
        ("Surv(x2, y)", {"event": 1}, "limit of 50 causes"),
        ("Surv(x2, cause)", {"event": {}}, "must be a level"),
        ("Surv(x2, yb)", {"model": "fine_gray"}, "cause of interest in event="),
        ("Surv(t, x2, cause)", {"event": 1, "model": "fine_gray"}, "late entry"),
        ("y", {"event": 1}, "need an outcome such as Surv"),
    ],
)
def test_refusals(design, outcome, options, message):
    with pytest.raises(SvyCausalError, match=message):
        sc.svy_cox(f"{outcome} ~ x1", design, **options)


def test_one_cause_has_no_median_or_mean_survival(design):
    curves = sc.svy_km("Surv(x2, cause) ~ 1", design, event=1)
    for member in (curves.median, lambda: curves.rmst(50)):
        with pytest.raises(SvyCausalError, match="One cause among several"):
            member()
    with pytest.raises(SvyCausalError, match="One cause among several"):
        sc.svy_ipw("Surv(x2, cause) ~ t | x1", design, event=1, time=50, effect="rmst")


def test_a_word_for_no_event_that_would_compete_draws_a_warning(design):
    with pytest.warns(SvyCausalWarning, match="why = alive was taken as a cause of failure"):
        sc.svy_km("Surv(x2, why) ~ 1", design, event="heart", censored="other")


def test_strata_that_end_in_censoring_under_any_weights(data, rng):
    for _ in range(5):
        data = data.assign(
            w=rng.lognormal(10, 1, len(data)), x2=data.x2 + 50 * (data.cause == 0) * data.t
        )
        fit = sc.svy_cox(
            "Surv(x2, cause) ~ x1 + strata(f)", clustered(data), event=1, model="fine_gray"
        )
        assert np.isfinite(fit.se()).all()


@pytest.mark.parametrize("style", ["economics", "medical"])
def test_a_table_says_which_cause_each_column_is_about(design, style):
    fits = {
        k: sc.svy_km("Surv(x2, why) ~ 1", design, event=k, times=50) for k in ("heart", "other")
    }
    assert "other: The event is why = other." in flat(sc.svy_table(fits, style=style))


def test_subgroups_take_a_status_of_text(design):
    table = sc.svy_subgroups(sc.svy_cox, "Surv(x2, why) ~ t", design, by="f", event="heart")
    assert_same_result(
        table["f[a]"],
        sc.svy_cox("Surv(x2, cause == 1) ~ t", design.subset("f == 'a'")).exponentiate(),
    )
