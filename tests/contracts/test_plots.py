"""Every result draws its plots on the axes given, with the labels given."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.contracts.estimators import METHODS
from tests.helpers import clustered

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


@pytest.mark.parametrize(("name", "args"), PLOTS)
def test_every_plot_takes_labels(name, args, design):
    labels = {column: f"$Named{column}$" for column in ("y", "yb", "x1", "t")}
    ax = METHODS[name](design).plot(*args, labels=labels)
    texts = [text.get_text() for text in ax.figure.findobj(plt.Text)]
    assert any(r"\$Named" in text for text in texts)
    plt.close("all")
