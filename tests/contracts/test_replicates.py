"""Every estimator takes replicate weights, and computing them together changes no number."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal.design import survey, weights
from svycausal.numerics import replicate_sums
from tests.contracts.estimators import METHODS, over
from tests.helpers import said, simulated

ITERATED = {"glm", "ipw", "fairlie", "dfl", "direct", "risks", "subclass", "match"}
ITERATED |= {"yun", "heckman", "selected_gap"}


@over(METHODS)
def test_a_jackknife_keeps_the_estimates_and_is_close_to_linearisation(method, design):
    linearised, jackknife = method(design), method(design.as_replicates())
    assert_allclose(jackknife.coef(), linearised.coef())
    assert_allclose(jackknife.se(), linearised.se(), rtol=0.25, atol=1e-10)


def supplied(data, dtype=float):
    """Twelve replicates that vary by row, with some negative weights and some rows at zero."""
    rng = np.random.default_rng(0)
    w = np.ceil(100 * data.w) * (data.index % 50 > 0)
    factors = rng.choice([-0.2, 0.3, 1, 1.7], (12, len(data)), p=[0.02, 0.23, 0.5, 0.25])
    columns = {f"r{k}": (w * factor).round().astype(dtype) for k, factor in enumerate(factors)}
    return sc.SurveyDesign.from_replicates(data.assign(w=w, **columns), "w", "r[0-9]+", "acs")


@pytest.fixture
def together_and_alone(monkeypatch):
    """Run a call as usual but in small chunks, and again with an array for each replicate."""
    monkeypatch.setattr(replicate_sums, "CHUNK_ELEMENTS", 1)
    monkeypatch.setattr(replicate_sums, "FEWEST_ROWS_FOR_THREADS", 1)

    def alone(batch, position):
        return weights.Weights(batch.weights(position), batch.multiplicity(position))

    def compare(call, tolerance):
        together, warned_together = said(call)
        with monkeypatch.context() as patch:
            patch.setattr(survey, "ReplicateInBatch", alone)
            expected, warned_alone = said(call)
        assert warned_together == warned_alone
        assert together.coef().equals(expected.coef())
        scale = np.outer(expected.se(), expected.se()) + 1e-25
        assert_allclose(
            together.vcov() / scale, expected.vcov() / scale, rtol=0, atol=2 * tolerance
        )
        return warned_together

    return compare


@pytest.mark.parametrize("kind", ["supplied", "subset by", "bootstrap"])
@pytest.mark.parametrize("name", METHODS)
def test_replicates_together_equal_replicates_alone(name, kind, design, together_and_alone):
    replicated, options = supplied(simulated(2500), np.int32), {}
    if kind == "subset by":
        replicated = supplied(simulated(2500), np.float32).assign(half=np.arange(2500) % 2)
        replicated = replicated.subset("x2 > 25")
        options = {"by": "half"}
    elif kind == "bootstrap":
        replicated = design.as_replicates("bootstrap", replicates=10)
    tolerance = 1e-6 if name in ITERATED else 1e-8
    together_and_alone(lambda: METHODS[name](replicated, **options), tolerance)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ f * x1 + C(g, Sum) + h + g:x2 + offset(x1)", "gaussian"),
        ("y ~ f + g + h - 1", "gaussian"),
        ("y ~ year + I(year^2) + f", "gaussian"),
        ("yb ~ f * x1 + ordered(g) + h + ns(x2, 3)", "binomial"),
        ("I(round(abs(y))) ~ f + g:x1 + offset(log(x2))", "poisson"),
    ],
)
def test_models_with_many_factors_are_refitted_alike(formula, family, together_and_alone):
    data = simulated(4000)
    data = data.assign(g=list("abcdefghijklm" * 308)[:4000], year=200 + data.index % 19)
    design = supplied(data.assign(h=(data.index % 23).astype(str).map("h{}".format)))
    tolerance = 1e-8 if family == "gaussian" else 1e-6
    together_and_alone(lambda: sc.svy_glm(formula, design, family), tolerance)


def test_a_badly_conditioned_model_is_refitted_as_its_centred_form_is():
    data = simulated(2500)
    design = supplied(data.assign(year=2000 + data.index % 19))
    raw = sc.svy_glm("y ~ x1 + year + I(year^2)", design)
    centred = sc.svy_glm("y ~ x1 + I(year - 2009) + I((year - 2009)^2)", design)
    assert_allclose(raw.se().iloc[[1, 3]], centred.se().iloc[[1, 3]], rtol=1e-6)


def test_a_level_with_little_information_is_refitted_to_the_end(together_and_alone):
    data = simulated(1500).assign(rare=lambda d: (d.index < 15) * 1, unit=lambda d: d.index % 30)
    data["count"] = np.where(data.rare, data.index < 3, (1e8 * np.exp(0.3 * data.y)).round())
    design = sc.SurveyDesign(data, "w", clusters="unit").as_replicates()
    together_and_alone(lambda: sc.svy_glm("count ~ x1 + rare", design, "poisson"), 1e-6)


def test_a_domain_whose_replicate_weights_cancel_has_no_mean_there(together_and_alone):
    data = supplied(simulated(100).set_axis(range(1, 101))).data
    data["small"] = data.index < 4
    for full_weights in ([49, 103, 7], [11, 98, 107], [41, 47, 55]):
        data.loc[:3, ["w", "r0"]] = np.column_stack([full_weights, [13, 28, -41]])
        design = sc.SurveyDesign.from_replicates(data, "w", "r[0-9]+", "acs")
        for formula in ("y", "f"):
            call = partial(sc.svy_mean, formula, design, by="small")
            assert "does not exist in 1 replicate" in together_and_alone(call, 1e-8)
            assert call().se().max() < 100


@pytest.mark.parametrize("reference", ["pooled", "omega", "cotton"])
def test_oaxacas_references_are_refitted_alike(reference, together_and_alone):
    design = supplied(simulated(2500))
    together_and_alone(lambda: sc.svy_oaxaca("y ~ t | x1 + f", design, reference=reference), 1e-8)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_replicate_that_loses_a_level_or_its_events_is_treated_alike(family, together_and_alone):
    data = simulated(600)
    data["rare"] = np.where(data.index < 12, "rare", "usual")
    data["yb"] = np.where(data.index < 12, data.index < 2, data.yb) * 1
    data["unit"] = np.where(data.index < 12, data.index // 4, data.index % 10)
    data = data.assign(**{f"r{k}": data.w * (data.unit % 10 != k) for k in range(10)})
    data["r9"] = data.w * (data.rare == "usual") * (data.unit != 9)
    design = sc.SurveyDesign.from_replicates(data, "w", "r[0-9]", "jk1")
    warned = together_and_alone(lambda: sc.svy_glm("yb ~ x1 + rare", design, family), 1e-6)
    assert "does not exist in" in warned


@pytest.mark.parametrize("name", ["mean", "quantile", "chisq", "glm", "oaxaca", "subclass"])
def test_these_estimators_never_take_one_replicates_weights(name, monkeypatch):
    def refuse(self):
        pytest.fail("The replicates were computed one at a time.")

    monkeypatch.setattr(weights.ReplicateInBatch, "equal", property(refuse))
    assert METHODS[name](supplied(simulated(2500))).se().max() > 0


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(replicate_sums, "CHUNK_ELEMENTS", 1)
    monkeypatch.setattr(replicate_sums, "FEWEST_ROWS_FOR_THREADS", 1)
    design = supplied(simulated(4000))
    assert METHODS["ipw"](design).vcov().equals(METHODS["ipw"](design, n_jobs=1).vcov())
