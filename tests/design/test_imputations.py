"""Designs with several versions of the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SurveyDesign, SvyCausalError
from tests.contracts.estimators import METHODS
from tests.helpers import FORMULA, assert_same_result, clustered, flat
from tests.imputed import long, rubin, versions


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
