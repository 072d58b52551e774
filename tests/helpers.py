"""Data and independent checks that several test modules use."""

import html
import re
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from svycausal import SurveyDesign, SvyCausalWarning

FORMULA = "y ~ t | x1 + x2 + f"
BINARY = "yb ~ t | x1 + x2 + f"
TIMED = "Surv(x2, yb)"
AWKWARD = r"[1] <b>R&D</b> | $5_000 *x* #1 ~^ {\bf 9%} `q`"


def simulated(n=600, seed=0):
    """Four strata of three PSUs, with an effect of 1 on y."""
    rng = np.random.default_rng(seed)
    x1, x2, f = rng.normal(size=n), rng.integers(18, 65, n), rng.integers(3, size=n)
    t = (rng.random(n) < expit(-0.8 + 0.6 * x1 + 0.02 * (x2 - 40) + 0.3 * (f == 1))).astype(int)
    return pd.DataFrame(
        {
            "y": t + x1 + 0.03 * x2 + 0.5 * (f == 2) + rng.normal(size=n),
            "yb": (rng.random(n) < expit(-0.3 + 0.6 * t + 0.7 * x1 + 0.4 * (f == 2))).astype(int),
            "t": t,
            "x1": x1,
            "x2": x2,
            "f": np.array(["a", "b", "c"])[f],
            "w": rng.uniform(1, 5, n),
            "stratum": np.arange(n) % 4,
            "psu": np.arange(n) // 4 % 3,
            "copied": np.arange(n) % 7 // 5,
        }
    )


def clustered(data, **options):
    return SurveyDesign(data, "w", "stratum", "psu", **options)


def covariance_by_derivatives(statistic, data, step=1e-5):
    """The design covariance from numerical derivatives in each PSU's log weight.

    `statistic` gets a copy of the data with new weights, and the factor that made them.
    """
    covariance = 0
    for _, stratum in data.groupby("stratum"):
        slopes = []
        for _, psu in stratum.groupby("psu"):
            inside = data.index.isin(psu.index)
            up, down = (
                np.atleast_1d(statistic(data.assign(w=data.w * factor, factor=factor)))
                for factor in (np.exp(step * inside), np.exp(-step * inside))
            )
            slopes.append((up - down) / (2 * step))
        covariance = covariance + len(slopes) * np.atleast_2d(np.cov(np.array(slopes).T))
    return covariance


def assert_same_result(left, right, rtol=1e-7):
    np.testing.assert_allclose(left.coef(), right.coef(), rtol=rtol, atol=1e-10)
    np.testing.assert_allclose(left.se(), right.se(), rtol=rtol, atol=1e-10)


def flat(printable):
    """Printed text with its line wrapping undone."""
    return " ".join(str(printable).split())


def warned(call, *args, **options):
    """Return a call's result, and each warning that it raised, for tests that count them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SvyCausalWarning)
        result = call(*args, **options)
    return result, caught


def said(call, *args, **options):
    """Return a call's result, and the text of the warnings that it raised."""
    result, caught = warned(call, *args, **options)
    return result, " ".join(str(each.message) for each in caught)


def cells_of(printable):
    """The rows of an exported table, each as the texts of its cells."""
    rows = re.findall(r"<tr\b.*?</tr>", printable.to_html(), re.DOTALL)
    cells = (re.findall(r"<t[hd]\b[^>]*>(.*?)</t[hd]>", row, re.DOTALL) for row in rows)
    return [[_without_markup(cell) for cell in row] for row in cells]


def words_of(printable):
    """All that a reader sees of an export."""
    return _without_markup(re.sub("<style.*?</style>", "", printable.to_html(), flags=re.DOTALL))


def _without_markup(text):
    return flat(html.unescape(re.sub("<[^>]*>", " ", text)))
