"""Each kind of variable is imputed without bias, and with as much doubt as the data leave."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

import svycausal as sc
from tests.helpers import flat, said


def blanked(data, name, chances, rng):
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < chances)})


def drawn(levels, probabilities, rng):
    return np.array(levels)[(rng.random((len(probabilities), 1)) > probabilities.cumsum(1)).sum(1)]


def shares(design, name):
    return sc.svy_mean(f"factor({name})", design).coef().to_numpy()


def test_the_description_says_what_each_variable_got():
    design = sc.SurveyDesign(sc.datasets.nhanes2017(), "WTMEC2YR", "SDMVSTRA", "SDMVPSU")
    formula = "~ log(lead) + age + marital + education + ever_drank + income + bmi"
    imputed = design.subset("age >= 60").impute(formula, 2, iterations=1, method={"bmi": "norm"})
    for line in (
        "predictive mean matching on log(lead): lead",
        "multinomial logit: marital",
        "ordered logit: education",
        " logit: ever_drank",
        "predictive mean matching: income",
        "normal regression: bmi",
        "each of 30 PSUs",
    ):
        assert line in flat(imputed)


@pytest.mark.parametrize("method", [None, "lda"])
def test_a_level_between_two_others_keeps_its_share(method):
    rng = np.random.default_rng(0)
    party = rng.choice(3, 5000, p=[0.25, 0.5, 0.25])
    full = pd.DataFrame({"x": 2 * party + rng.normal(size=5000), "party": party})
    gaps = blanked(full, "party", np.where(abs(full.x - 2) < 1, 0.7, 0.1), rng)
    imputed = sc.SurveyDesign(gaps).impute(
        "~ factor(party) + x", 5, method=method and {"party": method}
    )
    assert_allclose(shares(imputed, "party"), shares(sc.SurveyDesign(full), "party"), atol=0.015)


@pytest.mark.parametrize(
    "term", ["rating", "ordered(text, levels = c('poor', 'fair', 'good', 'best'))", "ordered(code)"]
)
def test_an_ordered_factor_follows_its_order(term):
    rng, levels = np.random.default_rng(0), ["poor", "fair", "good", "best"]
    x = rng.normal(size=4000)
    code = np.digitize(2 * x + rng.logistic(size=4000), [-2, 0, 2.5])
    rating = pd.Categorical.from_codes(code, levels, ordered=True)
    full = pd.DataFrame({"x": x, "code": code, "rating": rating, "text": np.array(rating)})
    name = next(name for name in ("rating", "text", "code") if name in term)
    gaps = blanked(full, name, expit(1.5 * x - 0.5), rng)
    imputed = sc.SurveyDesign(gaps).impute(f"~ {term} + x", 5)
    assert f"ordered logit: {name}" in flat(imputed)
    assert_allclose(shares(imputed, name), shares(sc.SurveyDesign(full), name), atol=0.015)


def test_an_ordered_factor_need_not_have_proportional_odds():
    """One group is polarised, and is mostly missing."""
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=4000)
    chances = np.where(group[:, None], [0.4, 0.2, 0.4], [0.15, 0.7, 0.15])
    full = pd.DataFrame({"group": group, "view": drawn([1, 2, 3], chances, rng)})
    gaps = blanked(full, "view", 0.1 + 0.6 * group, rng)
    imputed = sc.SurveyDesign(gaps).impute("~ ordered(view) + group", 10)
    assert_allclose(shares(imputed, "view"), shares(sc.SurveyDesign(full), "view"), atol=0.02)


@pytest.mark.parametrize("method", ["multinomial", "ordinal", "lda"])
def test_a_variable_that_another_gives_away_is_imputed_as_such(method):
    rng = np.random.default_rng(0)
    full = pd.DataFrame({"region": rng.integers(3, size=1500), "x": rng.normal(size=1500)})
    gaps = blanked(full.assign(copy=full.region), "copy", 0.4, rng)
    formula = "~ factor(copy) + factor(region) + x"
    imputed = sc.SurveyDesign(gaps).impute(formula, 10, method={"copy": method}).data
    assert (imputed["copy"] != imputed.region).mean() < 0.01


@pytest.mark.parametrize("method", ["multinomial", "ordinal"])
def test_a_rare_level_stays_rare_among_many_predictors(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2000, 20))).add_prefix("x")
    data["level"] = np.r_[np.full(1000, np.nan), np.repeat([0, 1, 2], [600, 394, 6])]
    imputed = sc.SurveyDesign(data).impute("~ .", 100, method={"level": method})
    assert 0.75 * 0.006 < shares(imputed, "level")[2] < 1.25 * 0.006


def test_a_factor_with_very_many_levels_gets_the_quick_model():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 12))).add_prefix("x")
    data["state"] = pd.Categorical(np.digitize(data.x0, np.linspace(-2, 2, 59)))
    imputed = sc.SurveyDesign(blanked(data, "state", 0.2, rng)).impute("~ .", 2)
    assert "discriminant analysis: state" in flat(imputed)
    assert (imputed.data.state.astype(int) - np.tile(data.state, 2)).abs().mean() < 1


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kind", ["pmm", "normal", "logit", "multinomial", "ordinal"])
def test_within_cells_the_standard_error_is_that_of_the_observed_rows(kind, weights):
    """Nothing but the cell predicts y, so its gaps add no information, and take none away."""
    rng, size = np.random.default_rng(0), 2400
    cell = np.arange(size) % 2
    latent = 0.8 * cell + rng.logistic(size=size)
    y = {"pmm": latent + 9 * cell, "normal": latent, "logit": latent > 0}.get(kind)
    data = pd.DataFrame({"cell": cell, "w": rng.uniform(0.99, 1.01, size)})
    data["y"] = np.digitize(latent, [-0.5, 1.5]) if y is None else y * 1.0
    design = sc.SurveyDesign(blanked(data, "y", np.where(cell, 0.75, 0.4), rng), weights)
    imputed = design.impute("~ y + factor(cell)", 150, method={"y": kind})
    ratios = sc.svy_mean("y", imputed, by="cell").se() / sc.svy_mean("y", design, by="cell").se()
    assert ratios.between(0.84, 1.16).all()


def test_heaps_stay_heaps():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    chances = softmax(np.column_stack([1 - x, 0 * x, x - 1, np.full(4000, -2)]), axis=1)
    full = pd.DataFrame({"x": x, "daily": drawn([0, 10, 20, 13], chances, rng)})
    imputed = sc.SurveyDesign(blanked(full, "daily", expit(x - 0.5), rng)).impute("daily + x", 10)
    assert_allclose(shares(imputed, "daily"), shares(sc.SurveyDesign(full), "daily"), atol=0.015)


def test_normal_draws_are_made_on_the_listed_scale_beyond_the_observed_range():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    full = pd.DataFrame({"x": x, "income": np.exp(8 + x + rng.normal(0, 0.3, 3000)) - 50})
    design = sc.SurveyDesign(full.assign(income=full.income.mask(x > 0.8)))
    imputed = design.impute("~ log(income + 50) + x", 10, method={"income": "normal"})
    assert_allclose(sc.svy_mean("income", imputed).coef(), full.income.mean(), rtol=0.04)


def line(size=4000):
    rng = np.random.default_rng(0)
    z = rng.normal(size=size)
    x = 0.6 * z + 0.8 * rng.normal(size=size)
    return pd.DataFrame({"y": 2 * x - z + rng.normal(size=size), "z": z, "x": x}), rng


@pytest.mark.parametrize(
    "term", ["ns(x, 4)", "I(x^2) + x", "I((x + 9)^2)", "cut(x, 3)", "poly(x, 2)", "I(x * z) + x"]
)
def test_a_variable_is_imputed_and_not_its_terms(term):
    full, rng = line()
    imputed = sc.SurveyDesign(blanked(full, "x", 0.5, rng)).impute(f"~ y + z + {term}", 5)
    assert_allclose(sc.svy_glm("y ~ x + z", imputed).coef()["x"], 2, atol=0.07)


def test_terms_follow_the_imputed_values():
    """Where x and y are both missing, y must be drawn from the square of the x that was drawn."""
    full, rng = line()
    full["y"] = full.x**2 + rng.normal(0, 0.3, len(full))
    gaps = full.mask((rng.random((len(full), 1)) < 0.4) & (full.columns != "z"))
    imputed = sc.SurveyDesign(gaps).impute("~ y + z + x + I(x^2)", 3)
    assert_allclose(sc.svy_glm("y ~ I(x^2)", imputed).coef()["I(x^2)"], 1, atol=0.06)


@pytest.mark.parametrize("formula", ["y ~ t * x", "~ y + t * x", ["y", "t", "x", "t:x"]], ids=str)
@pytest.mark.parametrize("name", ["y", "x", "t"])
def test_an_interaction_is_kept_whichever_variable_is_missing(name, formula):
    rng = np.random.default_rng(0)
    full = pd.DataFrame({"t": rng.integers(2, size=5000), "x": rng.normal(size=5000)})
    full["y"] = full.x * (2 * full.t - 1) + rng.normal(size=5000)
    imputed = sc.SurveyDesign(blanked(full, name, 0.4, rng)).impute(formula, 5)
    assert_allclose(sc.svy_glm("y ~ t * x", imputed).coef()["t:x"], 2, atol=0.12)


@pytest.mark.parametrize(
    "formula", ["y ~ t | x + z", "Surv(y, t) ~ x + z", "y + t ~ .", "y ~ t + x + offset(z)"]
)
def test_an_analysis_formula_can_be_pasted(formula):
    full, rng = line(300)
    full = full.assign(t=rng.integers(2, size=300))[["y", "t", "x", "z"]]
    design = sc.SurveyDesign(blanked(full, "x", 0.3, rng))
    assert design.impute(formula, 2).data.equals(design.impute("~ y + t + x + z", 2).data)


def schools(kind):
    """Forty schools in twenty strata, with Fay's replicates, blurred as by an adjustment."""
    rng, size = np.random.default_rng(0), 2400
    school = np.arange(size) % 40
    latent = 1.5 * rng.normal(size=40)[school] + rng.logistic(size=size)
    y = latent if kind == "pmm" else np.digitize(latent, [0] if kind == "logit" else [-1, 1])
    data = pd.DataFrame({"school": school, "w": 1.0, "x": rng.normal(size=size), "y": y})
    signs = np.array([[(-1) ** (j & k).bit_count() for k in range(1, 21)] for j in range(32)])
    factors = 1 + 0.5 * signs[:, school // 2] * (-1) ** school
    replicates = pd.DataFrame(factors.T * rng.lognormal(0, 0.15, (size, 32))).add_prefix("r")
    return data.join(replicates), rng


@pytest.mark.parametrize("source", ["PSUs", "replicates", "column"])
@pytest.mark.parametrize("kind", ["pmm", "logit", "multinomial", "ordinal"])
def test_clustering_survives_imputation(kind, source):
    full, rng = schools(kind)
    gaps = blanked(full, "y", 0.5, rng)
    design = {
        "PSUs": sc.SurveyDesign(gaps, clusters="school"),
        "replicates": sc.SurveyDesign.from_replicates(gaps, "w", "r[0-9]+", "fay", rho=0.5),
        "column": sc.SurveyDesign(gaps),
    }[source]
    clusters = "school" if source == "column" else None
    imputed = design.impute("~ y + x", 5, method={"y": kind}, clusters=clusters)
    assert "each of 40 " in flat(imputed)
    spreads = imputed.data.groupby(["imputation", "school"]).y.mean().groupby("imputation").std()
    assert_allclose(spreads.mean(), full.groupby("school").y.mean().std(), rtol=0.07)


def twins(correlation, rng):
    """Two measures that go missing together, one of which is also missing alone where y is high."""
    a = rng.normal(size=1500)
    b = correlation * a + np.sqrt(1 - correlation**2) * rng.normal(size=1500)
    data = pd.DataFrame({"a": a, "b": b, "y": a + rng.normal(size=1500)})
    both = rng.random(1500) < expit(data.y)
    return sc.SurveyDesign(data.assign(a=data.a.mask(both), b=data.b.mask(both)))


def test_chains_that_stay_apart_draw_a_warning():
    imputed, text = said(twins(0.999, np.random.default_rng(0)).impute, "~ y + a + b")
    assert "not mixed for a, b" in text and "iterations=50" in text
    assert (imputed.convergence().to_frame().rhat > 2).all()
    assert "not mixed" in flat(imputed.convergence())


def test_chains_that_still_drift_draw_a_warning():
    """Where a is missing, b is high and known. The first pass imputes a before it can use b."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=2000)
    b = a + rng.normal(0, 0.5, 2000)
    lacks_a = rng.random(2000) < expit(2 * b - 3)
    lacks_b = ~lacks_a & (rng.random(2000) < 0.4)
    data = pd.DataFrame({"a": np.where(lacks_a, np.nan, a), "b": np.where(lacks_b, np.nan, b)})
    design = sc.SurveyDesign(data)
    assert "not mixed" in said(design.impute, "~ a + b", iterations=1)[1]
    assert "not mixed" not in said(design.impute, "~ a + b")[1]


@pytest.mark.parametrize("m", [2, 5, 20])
def test_chains_that_mix_seldom_warn(m):
    designs = (twins(0.6, np.random.default_rng(seed)) for seed in range(40 // m))
    assert not any("not mixed" in said(design.impute, "~ y + a + b", m)[1] for design in designs)


def test_the_trace_ends_at_the_mean_of_the_imputed_values():
    design = twins(0.6, np.random.default_rng(0))
    imputed = design.impute("~ y + a + b", 3, iterations=4)
    *chains, _ = imputed.convergence().plot("b").lines
    filled = imputed.data[np.tile(design.data.b.isna(), 3)]
    assert_allclose([line.get_ydata()[4] for line in chains], filled.groupby("imputation").b.mean())
    assert len(imputed.convergence().plot().figure.axes) == 2
    with pytest.raises(sc.SvyCausalError, match="no chains"):
        design.convergence()


def test_the_columns_of_one_term_predict_each_other():
    rng = np.random.default_rng(0)
    full = pd.DataFrame({"t": rng.integers(2, size=3000), "pre": rng.normal(size=3000)})
    full["post"] = full.pre + 0.5 * full.t + rng.normal(0, 0.3, 3000)
    design = sc.SurveyDesign(blanked(full, "pre", 0.4, rng))
    formula = "I(post - pre) ~ t"
    assert_allclose(sc.svy_glm(formula, design.impute(formula, 5)).coef()["t"], 0.5, atol=0.04)


@pytest.mark.parametrize(("name", "method"), [("x", "pmm"), ("x", "normal"), ("t", "logit")])
def test_an_interaction_beside_main_effects_and_a_covariate_is_kept(name, method):
    """Given y, the spread of x and its slope on z both differ between the groups."""
    rng, size = np.random.default_rng(0), 12_000
    t, z = rng.integers(2, size=size), rng.normal(size=size)
    x = 0.5 * t + rng.normal(size=size)
    full = pd.DataFrame({"t": t, "x": x, "z": z, "y": t + x + t * x + z + rng.normal(size=size)})
    design = sc.SurveyDesign(blanked(full, name, 0.4, rng))
    imputed = design.impute("y ~ t * x + z", 5, method={name: method})
    assert_allclose(sc.svy_glm("y ~ t * x + z", imputed).coef()[1:], 1, atol=0.06)


@pytest.mark.parametrize("method", ["pmm", "normal", "logit"])
def test_a_schools_variable_is_imputed_once_for_each_school(method):
    """A third of the schools lack it, and so do some pupils of the others."""
    rng = np.random.default_rng(0)
    school = np.arange(2700) % 90
    size = rng.normal(size=90)
    size = (size > 0 if method == "logit" else size)[school] * 1.0
    full = pd.DataFrame({"school": school, "size": size, "y": rng.normal(size=2700)})
    design = sc.SurveyDesign(blanked(full, "size", 0.2 + (school < 30), rng), clusters="school")
    imputed = design.impute("~ y + size", 60, method={"size": method})
    assert "once for each cluster: size" in flat(imputed)
    data = imputed.data
    assert data.groupby(["imputation", "school"])["size"].nunique().eq(1).all()
    assert (data["size"] == np.tile(size, 60))[data.school >= 30].all()
    ratio = sc.svy_mean("size", imputed).se() / sc.svy_mean("size", design).se()
    assert 0.88 < ratio.item() < 1.15


@pytest.mark.parametrize("rho", [0.3, 0.9])
def test_fays_replicates_show_their_clusters_however_small_their_changes(rho):
    data, rng = schools("pmm")
    columns = data.filter(regex="^r").columns
    data[columns] = 1 + (1 - rho) * np.sign(
        data[columns].groupby(data.school).transform("mean") - 1
    )
    design = sc.SurveyDesign.from_replicates(
        blanked(data, "y", 0.3, rng), "w", list(columns), "fay", rho=rho
    )
    assert "each of 40 clusters" in flat(design.impute("~ y + x", 2))


def test_replicates_that_show_no_clusters_ask_for_a_column():
    data, rng = schools("pmm")
    columns = data.filter(regex="^r").columns
    data[columns] = rng.exponential(size=data[columns].shape)
    design = sc.SurveyDesign.from_replicates(
        blanked(data, "y", 0.3, rng), "w", list(columns), "bootstrap"
    )
    assert "clusters=" in said(design.impute, "~ y + x", 2)[1]
    assert not said(design.impute, "~ y + x", 2, clusters="school")[1]
