"""Text, HTML, Markdown and LaTeX: options, widths and users' text."""

import re
from html.parser import HTMLParser

from numpy.testing import assert_allclose

import svycausal as sc
from tests.helpers import AWKWARD, clustered, flat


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


def test_long_labels_and_extreme_numbers_fit(data):
    name = "a very long name " * 9 + "end"
    design = clustered(data.assign(**{name: data.x1 * 1e-12, "big": data.x2 * 1e12}))
    text = str(sc.svy_glm(f"y ~ `{name}` + big", design))
    assert max(map(len, text.splitlines())) <= 88 and "e-14" in text
