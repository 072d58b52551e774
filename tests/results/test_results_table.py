"""Several results side by side."""

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError, datasets
from svycausal.methods.decomposition.oaxaca import svy_oaxaca
from svycausal.results.results_table import svy_table
from tests.helpers import FORMULA, flat


def test_a_table_of_results_says_what_differs(design):
    results = {
        "A": sc.svy_ipw("log(x2) ~ t | x1", design),
        "B": sc.svy_subclass("log(x2) ~ t | x1", design),
    }
    text = flat(sc.svy_table(results, intervals=True, digits=2, labels={"x2": "Age"}))
    assert "Estimand in A: ATE" in text and "Estimand in B: ATT" in text and "log(Age)" in text
    assert "({:.2f} to {:.2f})".format(*results["A"].confint().iloc[0]) in text
    assert "Estimand" not in str(sc.svy_table(results, notes=False))
    with pytest.raises(SvyCausalError, match="returns text"):
        results["A"].to_latex("table.tex")


def test_quantiles_stand_side_by_side(design):
    result = sc.svy_oaxaca(FORMULA, design, quantiles=[0.1, 0.25, 0.5, 0.75, 0.9])
    for table in (result, sc.svy_table([result])):
        assert len(table.to_markdown().splitlines()) < 65
        assert set(table.to_frame().index) == set(result.coef().index)


def test_a_coefficient_and_an_effect_share_a_row(design):
    results = {
        "Crude": sc.svy_glm("y ~ t", design),
        "Adjusted": sc.svy_glm("y ~ t + x1 + f", design),
        "Matched": sc.svy_match(FORMULA, design),
        "Weighted": sc.svy_ipw(FORMULA, design),
    }
    expected = [result.coef().get("t", result.coef().iloc[0]) for result in results.values()]
    for name in ("t", "y"):
        frame = sc.svy_table(results, rows=[name]).to_frame()
        assert_allclose(frame.xs("estimate", axis=1, level=1).loc[name], expected)
    table = sc.svy_table(results, drop=["Intercept", "f"])
    assert list(table.to_frame().index) == ["t", "x1"]
    assert_allclose([line.get_xdata()[0] for line in table.plot().lines[1:]], expected)
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ t", {"compare": (0, 1)}), ("y ~ t * x1", {}), ("x2 ~ t", {}), ("y ~ 0 + t", {})],
)
def test_different_contrasts_keep_their_own_rows(formula, options, design):
    results = {"A": sc.svy_glm(formula, design), "B": sc.svy_ipw(FORMULA, design, **options)}
    assert sc.svy_table(results).to_frame().loc["t", "B"].isna().all()


def test_rows_finds_a_part_in_every_decomposition():
    design, formula = SurveyDesign(datasets.card(), "weight"), "lwage ~ black | educ"
    results = {
        "Mean": svy_oaxaca(formula, design),
        "RIF": svy_oaxaca(formula, design, quantiles=[0.5]),
    }
    table = svy_table(results, rows=["gap"], digits=4)
    for result, row in zip(results.values(), ["gap", "q0.5:gap"]):
        assert f"{result.coef()[row]:.4f}" in str(table)
    assert "explained" not in str(table)


def test_tables_give_the_degrees_of_freedom_of_the_rows_they_show():
    imputed = SurveyDesign(datasets.card(), "weight").impute("~ lwage + black + IQ", m=3)
    result = svy_oaxaca("lwage ~ black | IQ", imputed)
    df = result.tidy()["df"]
    assert df["gap"] > 10 * df.min()
    assert f"df = {round(df.min(), 1):,g} to {round(df.max(), 1):,g}" in " ".join(
        str(result).split()
    )
    assert f"df {df['gap']:,.0f}" in " ".join(str(svy_table([result], rows=["gap"])).split())


def test_a_hazard_ratio_joins_the_cox_coefficient_of_its_group(design):
    cox = sc.svy_cox("Surv(x2, yb) ~ t", design)
    weighted = sc.svy_ipw("Surv(x2, yb) ~ t | x1", design, effect="hazard_ratio")
    line = svy_table({"cox": cox, "weighted": weighted}).to_frame().loc["t"]
    assert line["weighted", "estimate"] == weighted.coef().iloc[0]
