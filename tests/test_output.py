import io
import itertools
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import svycausal as sc
from svycausal import SvyCausalError, parallel
from tests.contracts.estimators import METHODS
from tests.helpers import BINARY, FORMULA, clustered, flat

AWKWARD = r"[1] <b>R&D</b> | $5_000 *x* #1 ~^ {\bf 9%} `q`"


@pytest.fixture
def awkward(data):
    design = clustered(data.assign(f=data.f.replace({"b": AWKWARD})))
    return sc.svy_oaxaca(FORMULA, design, blocks={AWKWARD: "f"})


def printables(design):
    results = [method(design) for method in METHODS.values()]
    subclass = sc.svy_subclass(BINARY, design)
    return [
        *results,
        subclass.balance(),
        subclass.sensitivity(),
        sc.svy_table(results),
        sc.svy_table_one("y + f", design, by="t"),
        sc.svy_prop("yb", design),
        sc.svy_match_variants(FORMULA, design),
    ]


def test_every_format_shows_the_same_numbers(design):
    for printable in printables(design):
        summary = printable.summary(digits=3)
        texts = [
            str(summary),
            summary.to_markdown(),
            summary.to_latex(),
            re.sub("<[^>]*>", " ", summary.to_html()),
        ]
        numbers = [sorted(re.findall(r"\d\.\d{3}\b", text)) for text in texts]
        assert numbers[0] and all(each == numbers[0] for each in numbers)
        assert len(printable.to_frame()) and "<table" in printable._repr_html_()
        assert max(map(len, str(printable).splitlines())) <= 88


def test_options(design):
    fit = sc.svy_glm("y ~ x1 + factor(f)", design)
    text = flat(fit.summary(digits=1, labels={"x1": "Score", "f": "Kind"}, stars=(0.01, 0.05, 0.1)))
    assert (
        f"Score {fit.coef()['x1']:.1f} " in text and "Kind[b]" in text and "*** p < 0.01," in text
    )
    assert (
        "*" not in fit.to_latex(stars=False)
        and "Score" in fit.summary(labels={"x1": "Score"}).to_frame().index
    )
    assert_allclose(fit.to_frame(), fit.tidy())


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


def test_users_text_stays_text_in_html(awkward):
    class Page(HTMLParser):
        tags, texts = set(), []

        def handle_starttag(self, tag, attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            self.texts.append(data)

    page = Page()
    page.feed(sc.svy_table({AWKWARD: awkward}, title=AWKWARD).to_html() + awkward.to_html())
    assert "b" not in page.tags and page.texts.count(AWKWARD) == 4


def test_users_text_stays_text_in_markdown(awkward):
    row = next(
        line
        for line in awkward.to_markdown().splitlines()
        if "R&amp;D" in line and line.startswith("|")
    )
    cells = re.split(r"(?<!\\)\|", row)[1:-1]
    assert len(cells) == 7 and "<" not in row
    assert not re.search(r"(?<!\\)[*_`$\[~]", cells[0].replace("\\\\", ""))


def test_users_text_is_escaped_in_latex(awkward):
    assert r"{[}1{]} \textless{}b\textgreater{}R\&D" in awkward.to_latex()
    assert r"\{\textbackslash{}bf 9\%\}" in awkward.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, design, tmp_path):
    body = "\n".join(
        each.to_latex() for each in [awkward, sc.svy_table({AWKWARD: awkward}), *printables(design)]
    )
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-2000:]


def test_long_labels_and_extreme_numbers_fit(data):
    name = "a very long name " * 9 + "end"
    design = clustered(data.assign(**{name: data.x1 * 1e-12, "big": data.x2 * 1e12}))
    text = str(sc.svy_glm(f"y ~ `{name}` + big", design))
    assert max(map(len, text.splitlines())) <= 88 and "e-14" in text


PLOTS = [
    *((name, ()) for name in METHODS),
    *(("subclass", (kind,)) for kind in ("overlap", "estimates", "subclasses")),
    *(("ipw", (kind,)) for kind in ("weights", "differences")),
    ("oaxaca", ("unexplained",)),
    ("matchbias", ("f",)),
    ("direct", ("estimates",)),
]


@pytest.mark.parametrize(("name", "args"), PLOTS)
def test_plots_draw_on_the_axes_given(name, args, data):
    figure, ax = plt.subplots()
    result = METHODS[name](clustered(data.assign(f=data.f.replace({"b": r"$\bad$"}))))
    assert result.plot(*args, ax=ax) is ax and ax.has_data() and ax.get_title(loc="left")
    figure.savefig(io.BytesIO())
    plt.close(figure)


@pytest.mark.parametrize("name", ["mean", "quantile", "glm", "regress", "weight_test", "matchbias"])
def test_a_plot_of_estimates_shows_the_table(name, design):
    result = METHODS[name](design)
    ax, shown = result.plot(level=0.8), result.tidy(0.8).drop("Intercept", errors="ignore")
    assert [label.get_text() for label in ax.get_yticklabels()] == list(shown.index)
    assert_allclose(ax.lines[-1].get_xdata(), shown.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], shown[["lower", "upper"]])
    plt.close("all")


def test_plots_of_parts_show_their_numbers(design):
    result = sc.svy_oaxaca(FORMULA, design)
    expected = result.coef()[[f"explained{block}" for block in (":x1", ":x2", ":f", "")]]
    assert_allclose(result.plot().lines[-1].get_xdata(), expected)
    result = sc.svy_subclass(FORMULA, design)
    expected = [*result.subclasses.estimate, *result.coef()]
    assert_allclose(result.plot("subclasses").lines[-1].get_xdata(), expected)
    plt.close("all")


def test_the_overlap_plot_shows_each_groups_distribution(design):
    result = sc.svy_ipw(FORMULA, design)
    rows = result.data
    drawn = [patch.get_data() for patch in result.plot("overlap").patches]
    for (heights, edges, _), (t, weight) in zip(
        drawn, itertools.product((1, 0), ("w", "final_weight"))
    ):
        members = rows[rows.t == t]
        shares = np.histogram(
            members.propensity, edges, weights=members[weight] / members[weight].sum()
        )[0]
        assert_allclose(heights, shares if t else -shares)
    plt.close("all")


def test_a_love_plot_shows_the_balance_table(design):
    balance = sc.svy_match(FORMULA, design).balance()
    after = next(line for line in balance.plot().lines if line.get_label() == "after")
    assert_allclose(after.get_xdata(), balance.to_frame()["smd_after"])
    plt.close("all")


def test_plots_need_their_extra(design, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(SvyCausalError, match="pip install matplotlib"):
        sc.svy_mean("y", design).plot()


@pytest.mark.parametrize(
    ("terminal", "delay", "shown"), [(True, 0, True), (True, 60, False), (False, 0, False)]
)
def test_progress_shows_on_a_terminal_when_work_lasts(terminal, delay, shown, design, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "SECONDS_BEFORE_BAR", delay)
    sc.svy_mean("y", design.as_replicates())
    assert ("replicates" in stream.getvalue()) == shown
