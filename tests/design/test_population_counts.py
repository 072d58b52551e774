"""Known counts and totals reach the variables that they are for."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from svycausal import SvyCausalError, svy_direct, svy_total
from tests.helpers import clustered, simulated

CELLS = {(0, 0): 100, (0, 1): 200, (1, 0): 300, (1, 1): 400}  # by t, then yb


def counts(name):
    return pd.Series([300, 700], pd.Index([0, 1], name=name))


def cell_totals(design):
    return design.weights.groupby([design.data.t, design.data.yb]).sum().to_dict()


@pytest.mark.parametrize(
    "population",
    [
        counts("yb"),
        counts("YB"),
        counts(None).rename("yb"),
        simulated().yb.value_counts(),
        simulated()[["yb"]].value_counts(),
        counts("yb").rename("n").reset_index(),
    ],
)
@pytest.mark.parametrize(
    "use",
    [
        lambda design, population: design.poststratify("t", population),
        lambda design, population: design.poststratify("factor(t)", population),
        lambda design, population: design.rake({"t": population}),
        lambda design, population: svy_direct("y ~ 1 | t", design, population=population),
    ],
)
def test_counts_for_another_column_are_refused(use, population):
    with pytest.raises(SvyCausalError, match=r"(?i)named for yb|no column"):
        use(clustered(simulated()), population)


def test_the_advice_to_rename_the_index_runs():
    design = clustered(simulated())
    with pytest.raises(SvyCausalError) as caught:
        design.poststratify("t", counts("yb"))
    renamed = eval(str(caught.value).split("say so with ")[1][:-1], {"counts": counts("yb")})
    assert_allclose(svy_total("t", design.poststratify("t", renamed)).coef(), 700)


@pytest.mark.parametrize("margin", ["t", "factor(t)", "I(t > 0)"])
@pytest.mark.parametrize("name", ["t", "T", None, "census_code", "x2", "t_with_gaps"])
def test_a_harmless_name_is_accepted(margin, name):
    data = simulated().assign(t_with_gaps=lambda d: d.t.where(d.x1 > -1))
    assert_allclose(svy_total("t", clustered(data).poststratify(margin, counts(name))).coef(), 700)


@pytest.mark.parametrize("strata", ["~t + yb", "~factor(t) + factor(yb)"])
@pytest.mark.parametrize(
    "names", [("yb", "t"), ("yb", None), (None, "t"), ("yb", "treated"), ("YB", "T")]
)
def test_swapped_levels_go_to_the_variables_that_they_name(strata, names):
    population = pd.Series(CELLS).swaplevel().rename_axis(list(names))
    found = cell_totals(clustered(simulated()).poststratify(strata, population))
    assert found == pytest.approx(CELLS)


def test_one_level_named_for_another_column_is_refused():
    with pytest.raises(SvyCausalError, match="named for copied"):
        clustered(simulated()).poststratify(
            "~t + yb", pd.Series(CELLS).rename_axis(["t", "copied"])
        )


@pytest.fixture
def lookalikes():
    data = simulated()
    return clustered(data.assign(g=data.t.astype(str), g1=data.yb))


def test_exact_names_keep_totals_apart(lookalikes):
    design = lookalikes.calibrate("~g + g1", {"g1": 950, "g[1]": 600, "(Intercept)": 1800})
    assert_allclose(svy_total("~t + yb", design).coef(), [600, 950])


@pytest.mark.parametrize(
    ("formula", "totals", "message"),
    [
        ("~g + g1", {"Intercept": 1800, "g1": 950}, r"lack g\[1\]"),
        ("~g + g1", {"Intercept": 1800, "g1": 950, "g 1": 600}, "could be that of"),
        ("~g", {"Intercept": 1800, "g[1]": 600, "g1": 950}, "twice"),
        ("~g", {"Intercept": 1800, "(Intercept)": 1900, "g1": 600}, "twice"),
        ("~g", pd.Series([1800, 600, 700], ["Intercept", "g[1]", "g[1]"]), "twice"),
    ],
)
def test_unclear_totals_are_refused(lookalikes, formula, totals, message):
    with pytest.raises(SvyCausalError, match=message):
        lookalikes.calibrate(formula, totals)
