"""Designs with several versions of the data, and Rubin's rules."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError, SvyCausalWarning, datasets
from svycausal.methods.decomposition.oaxaca import svy_oaxaca
from svycausal.results.results_table import svy_table
from tests.contracts.estimators import METHODS, over
from tests.helpers import BINARY, FORMULA, assert_same_result, clustered, flat, simulated, warned


def versions(data, columns=("x1",), count=3):
    rng = np.random.default_rng(1)
    noisy = (
        {c: data[c] + (data.index % 4 == 0) * rng.normal(size=len(data)) for c in columns}
        for _ in range(count)
    )
    return [data.assign(**each) for each in noisy]


def long(frames, start=1):
    return pd.concat([f.assign(m=k) for k, f in enumerate(frames, start)], ignore_index=True)


def rubin(results):
    estimates = np.array([r.coef() for r in results])
    between = (1 + 1 / len(results)) * np.atleast_2d(np.cov(estimates.T))
    return estimates.mean(axis=0), np.mean([r.vcov() for r in results], axis=0), between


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


@pytest.mark.parametrize(
    "name", [name for name in METHODS if name not in ("matchbias", "fairlie", "glm")]
)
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


def test_plausible_values_share_the_score_and_the_columns(data, monkeypatch):
    design = (
        clustered(data.assign(a=data.y, b=-data.y)).plausible_values(y=["a", "b"]).subset("x2 > 20")
    )
    calls, fit = [], sc.effects.scores.fit_glm
    monkeypatch.setattr(sc.effects.scores, "fit_glm", lambda *given: calls.append(1) or fit(*given))
    sc.svy_ipw(FORMULA, design, by="yb")
    assert len(calls) == 2
    assert np.shares_memory(*(each.data.x1.to_numpy() for each in design._versions))


def test_degrees_of_freedom_and_missing_information(data):
    frames = versions(data, ["y"], 4)
    (_,), ((within,),), ((between,),) = rubin([sc.svy_mean("y", clustered(f)) for f in frames])
    share = between / (within + between)
    large, observed = 3 / share**2, 9 / 11 * 8 * (1 - share)
    row = sc.svy_mean("y", clustered(frames)).tidy().iloc[0]
    assert_allclose(row.df, large * observed / (large + observed))
    assert_allclose(row.fmi, (between / within + 2 / (large + 3)) / (1 + between / within))
    assert_allclose(row.upper - row.estimate, stats.t.ppf(0.975, row.df) * row.se)


def test_the_joint_test_is_d1(data):
    frames = versions(data, ["y"], 5)
    fits = [sc.svy_glm("y ~ f", SurveyDesign(f, "w", df=np.inf)) for f in frames]
    q, within, between = (each[1:, 1:] if each.ndim > 1 else each[1:] for each in rubin(fits))
    increase = np.trace(between @ np.linalg.inv(within)) / 2
    test = sc.svy_glm("y ~ f", SurveyDesign(frames, "w", df=np.inf)).wald_test("f")
    assert_allclose(test.statistic, q @ np.linalg.solve(within, q) / 2 / (1 + increase))
    assert_allclose(test.df2, 4 + 4 * (1 + 0.75 / increase) ** 2)


def test_ratios_and_contrasts_are_made_in_each_version(data):
    frames = versions(data)
    logs = [np.log(sc.svy_ipw(BINARY, clustered(f), effect="risk_ratio").coef()) for f in frames]
    assert_allclose(
        sc.svy_ipw(BINARY, clustered(frames), effect="risk_ratio").coef(), np.exp(np.mean(logs))
    )

    def analyse(design):
        both = sc.svy_joint(
            {"a": sc.svy_ipw(FORMULA, design, by="yb"), "b": sc.svy_regress(FORMULA, design)}
        )
        return both.contrast("a:yb[1]:y / b:y")

    estimates, within, between = rubin([analyse(clustered(frame)) for frame in frames])
    assert_allclose(
        analyse(clustered(frames)).tidy()[["estimate", "se"]].iloc[0],
        [*estimates, *np.sqrt(within + between)[0]],
    )


@pytest.mark.parametrize("style", ["mice", "flong", "mlong", "from zero", "shuffled"])
def test_long_files(style, data):
    frames = [frame.assign(id=data.index) for frame in versions(data)]
    original = frames[0].assign(x1=data.x1.mask(data.index % 4 == 0))
    incomplete = [frame[::4] for frame in frames]
    table = {
        "mice": long([original, *frames], 0).rename(columns={"id": ".id"}),
        "flong": long([original, *frames], 0).rename(columns={"id": "_mi_id"}),
        "mlong": long([original, *incomplete], 0).rename(columns={"id": "_mi_id"}),
        "from zero": long(frames, 0),
        "shuffled": long(frames).sample(frac=1, random_state=0),
    }[style]
    design = clustered(table, imputation="m")
    assert_same_result(sc.svy_ipw(FORMULA, design), sc.svy_ipw(FORMULA, clustered(frames)))
    assert style == "shuffled" or design.missing("x1 + x2").to_frame().rows.tolist() == [
        150,
        0,
        150,
    ]


def test_weights_and_replicates_may_differ_between_versions(data):
    rng = np.random.default_rng(0)
    frames = [f.assign(w=f.w * (1 + k * f.t)) for k, f in enumerate(versions(data))]
    frames = [
        f.assign(**{f"r{r}": f.w * rng.choice([0.5, 1.5], len(f)) for r in range(8)})
        for f in frames
    ]

    def mean(table, **options):
        return sc.svy_mean(
            "x1", SurveyDesign.from_replicates(table, "w", "r[0-9]", "fay", rho=0.5, **options)
        )

    estimates, within, between = rubin([mean(frame) for frame in frames])
    assert_allclose(
        mean(long(frames), imputation="m").tidy().iloc[0, :2],
        [*estimates, *np.sqrt(within + between)[0]],
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f[1:], "600 and 599 rows"),
        (lambda f: f.drop(columns="x2"), "only one of them has x2"),
        (lambda f: f.assign(psu=f.psu.mask(f.index < 5, 2)), "differ in psu, stratum"),
    ],
)
def test_versions_that_do_not_line_up(change, message, data):
    with pytest.raises(SvyCausalError, match=f"Versions 1 and 2 do not line up.*{message}"):
        clustered([data, change(data)])


def test_bad_plausible_values(data):
    design = clustered(data.assign(PV1A=1.0, PV2A=2.0, PV1B=3.0))
    for sets, message in [
        ({"y": "PV.*"}, "several scales"),
        ({"y": "PV1"}, "0 different"),
        ({"y": "PV.A", "z": ["x1", "x2", "y"]}, "one size"),
    ]:
        with pytest.raises(SvyCausalError, match=message):
            design.plausible_values(**sets)
    with pytest.raises(SvyCausalError, match="cannot be pooled"):
        METHODS["matchbias"](design.plausible_values(y="PV.A"))


def test_changes_to_the_design_apply_to_each_version(data):
    def analyse(design):
        design = design.assign(high="x1 > 0").poststratify("high", {0: 5, 1: 4}).subset("x1 > -1")
        return sc.svy_mean("y", design.groupby("high")[1].assign(y=lambda d: d.y * d.x1))

    frames = versions(data)
    estimates, within, between = rubin([analyse(clustered(frame)) for frame in frames])
    result = analyse(clustered(frames))
    assert_allclose([*result.coef(), *result.se()], [*estimates, *np.sqrt(within + between)[0]])
    assert "used on average" in flat(result)


def test_a_level_that_one_version_lacks(data):
    frames = [data.assign(f=data.f.mask(data.index < k, level)) for level in "z-" for k in (40, 0)]
    shares = sc.svy_mean("f", clustered(frames[:2])).coef()
    assert_allclose([shares.sum(), shares["f[z]"]], [1, data.w[:40].sum() / data.w.sum() / 2])
    with pytest.warns(SvyCausalWarning, match=r"f\[z\] cannot be pooled"):
        assert "f[c]" in sc.svy_glm("y ~ f + x1", clustered(frames[:2])).coef()
    with pytest.warns(SvyCausalWarning, match="Intercept, f"):
        assert sc.svy_glm("y ~ f + x1", clustered(frames[2:])).coef().index.tolist() == ["x1"]
    with pytest.warns(SvyCausalWarning, match=r"In f\[z\]: Not estimated"):
        assert len(sc.svy_ipw("y ~ t | x1", clustered(frames[:2]), by="f").coef()) == 3


def test_a_matched_result_keeps_every_version(data):
    frames = versions(data)
    result, each = (
        sc.svy_match(FORMULA, clustered(frames)),
        [sc.svy_match(FORMULA, clustered(f)) for f in frames],
    )
    pd.testing.assert_frame_equal(
        result.pairs.query("imputation == 2").drop(columns="imputation"), each[1].pairs
    )
    pd.testing.assert_frame_equal(
        result.data.query("imputation == 3").drop(columns="imputation"), each[2].data
    )
    differences = np.array([r.balance().to_frame().smd_after for r in each])
    balance = result.balance().to_frame()
    assert_allclose(balance.smd_after, differences.mean(axis=0))
    assert_allclose(balance.smd_worst.abs(), np.abs(differences).max(axis=0))
    assert_allclose(sc.svy_glm("y ~ t + x1 + x2 + f", result.design).coef()["t"], result.coef())
    assert_allclose(
        result.sensitivity().to_frame(),
        np.mean([r.sensitivity().to_frame() for r in each], axis=0),
        rtol=0.1,
    )


def test_the_members_of_pooled_results(data):
    frames = versions(data)
    members = [
        lambda d: sc.svy_glm("yb ~ x1", d, "binomial").predict(type="link").estimate,
        lambda d: sc.svy_direct(FORMULA, d).quantiles().adjusted,
        lambda d: sc.svy_direct(FORMULA, d).cdf(at=[1, 2]).adjusted,
        lambda d: sc.svy_direct(FORMULA, d).probabilities("f"),
        lambda d: sc.svy_ipw(FORMULA, d).differences(),
        lambda d: sc.svy_regress(FORMULA, d).model().coef(),
        lambda d: sc.svy_subclass(FORMULA, d).means().estimate,
        lambda d: METHODS["matchbias"](d).profile("f").estimate,
        lambda d: sc.svy_match_variants(FORMULA, d).adjusted["Naive"].coef(),
    ]
    for member in members:
        assert_allclose(
            member(clustered(frames)), np.mean([member(clustered(f)) for f in frames], axis=0)
        )


def test_each_warning_appears_once(data):
    _, caught = warned(sc.svy_ipw, "y ~ t | x1 + I(2 * x1)", clustered(versions(data)), trim=0.25)
    messages = [str(each.message) for each in caught]
    assert len(messages) == 2 and messages[1].startswith("In 3 of 3 imputations, for example")


def with_gaps(data, share=0.25):
    rng = np.random.default_rng(2)
    return data.assign(
        **{c: data[c].mask(rng.random(len(data)) < share) for c in ("x1", "yb", "f")}
    )


def test_impute_fills_the_gaps_with_observed_values_alone(data):
    gaps = with_gaps(data).astype({"yb": "boolean", "f": "category"}).set_axis(["row"] * len(data))
    untouched = gaps.copy(deep=True)
    design = clustered(gaps).subset("x2 > 25").impute("~ y + t + x1 + yb + f", m=3)
    inside = gaps[gaps.x2 > 25]
    for _, version in design.data.groupby("imputation"):
        assert version.notna().all(axis=None) and version.x1.isin(inside.x1).all()
        pd.testing.assert_frame_equal(
            version.drop(columns="imputation").where(inside.notna().to_numpy()), inside
        )
    pd.testing.assert_frame_equal(gaps, untouched)
    missing = design.missing("~ x1 + f")
    assert_allclose(missing.to_frame().share["x1"], np.average(inside.x1.isna(), weights=inside.w))
    assert missing.patterns.rows["x1, f"] == (inside.x1.isna() & inside.f.isna()).sum()
    assert all(len(missing.plot(name).lines) == 4 for name in ("x1", "f"))
    plt.close("all")


def test_impute_is_repeatable(data):
    design = clustered(with_gaps(data))
    one, two, other = (
        design.impute("y + t + x1 + f", 4, seed=s, n_jobs=j).data
        for s, j in ((0, 1), (0, 2), (1, 1))
    )
    assert one.equals(two) and not one.equals(other)


def test_impute_recovers_what_complete_cases_miss():
    """x and a factor go missing with y; x has PSU effects, and its slope differs by group."""
    rng, size = np.random.default_rng(0), 20_000
    psu, t, level = (
        rng.integers(40, size=size),
        rng.integers(2, size=size),
        rng.integers(3, size=size),
    )
    x = rng.normal(size=40)[psu] + rng.normal(size=size)
    y = np.where(t, 1, -1) * x + (level == 1) + rng.normal(size=size)
    full = pd.DataFrame({"psu": psu, "t": t, "x": x, "y": y, "level": level})
    gaps = full.assign(
        **{c: full[c].mask(rng.random(size) < 0.6 * (y > 0)) for c in ("x", "level")}
    )
    design = SurveyDesign(gaps, clusters="psu")
    imputed = design.impute("~ y + x + factor(level)", m=5, by="t")

    def numbers(design):
        fit = sc.svy_glm("y ~ t * x + factor(level)", design).coef()
        return np.r_[fit, sc.svy_mean("factor(level)", design).coef()]

    truth = numbers(SurveyDesign(full))
    assert np.abs(numbers(design) - truth).max() > 0.3
    assert_allclose(numbers(imputed), truth, atol=0.06)
    means = [sc.svy_mean("x", SurveyDesign(f), by="psu").coef() for f in (full, imputed.data)]
    assert_allclose(*means, atol=0.15)


def test_tied_donors_are_all_drawn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    frame = pd.DataFrame(
        {"g": np.arange(4000) % 2, "x": np.where(np.arange(4000) < 1000, np.nan, x)}
    )
    filled = SurveyDesign(frame).impute("g + x", m=2).data.x[:1000]
    assert filled.nunique() > 700 and abs(filled.std() - 1) < 0.1


def test_a_variable_left_out_of_the_imputation_warns(data):
    design = clustered(with_gaps(data))
    assert "design.impute(...)" in flat(sc.svy_ipw(FORMULA, design))
    imputed = design.impute("~ y + t + x1 + f", m=2).assign(square="x1^2", old="x2 > 40")
    assert "left out" not in flat(sc.svy_glm("y ~ t + square", imputed))
    for options, name in (
        ({"formula": "y ~ x1 + old"}, "old"),
        ({"formula": "y ~ x1", "by": "copied"}, "copied"),
    ):
        with pytest.warns(SvyCausalWarning, match=f"imputation left out {name}"):
            sc.svy_glm(design=imputed, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y + I(x1 * x2)"}, "one column"),
        ({"formula": "y + log(x1)"}, "different rows"),
        ({"formula": "y + x1", "by": "f"}, "by= is missing"),
        ({"formula": "y + x1", "by": "is.na(x1)"}, "no donors"),
        ({"formula": "y + x1", "m": 1}, "at least 2"),
    ],
)
def test_impute_refuses(options, message):
    with pytest.raises(SvyCausalError, match=message):
        clustered(with_gaps(simulated())).impute(**options)


def test_the_plot_shows_the_variable_that_is_missing_most(data):
    gaps = data.assign(x1=data.x1.mask(data.index < 90), y=data.y.mask(data.index > 560))
    imputed = clustered(gaps).impute("~ y + x1", 2)
    assert imputed.missing("~ y + x1").plot().get_title(loc="left") == "Observed and imputed x1"
    plt.close("all")


def test_tables_give_the_degrees_of_freedom_of_the_rows_they_show():
    imputed = SurveyDesign(datasets.card(), "weight").impute("~ lwage + black + IQ", m=3)
    result = svy_oaxaca("lwage ~ black | IQ", imputed)
    df = result.tidy()["df"]
    assert df["gap"] > 10 * df.min()
    assert f"df = {round(df.min(), 1):,g} to {round(df.max(), 1):,g}" in " ".join(
        str(result).split()
    )
    assert f"df {df['gap']:,.0f}" in " ".join(str(svy_table([result], rows=["gap"])).split())
