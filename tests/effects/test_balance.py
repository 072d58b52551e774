"""Balance tables and plots."""

import matplotlib.pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import svycausal as sc
from svycausal import SurveyDesign


def test_balance_in_further_terms_and_whole_distributions(data):
    data = data.assign(z=data.y.mask(data.index < 99))
    result = sc.svy_match("~ t | x1 + f", SurveyDesign(data))
    frame, rows = result.balance("~ z + x1:f + x1").to_frame(), result.data
    for name in ("x1", "z"):
        for stage, sample in (("before", data), ("after", rows)):
            treated, controls = (sample[name][sample.t == t].dropna() for t in (1, 0))
            assert_allclose(
                frame.loc[name, f"ks_{stage}"], stats.ks_2samp(treated, controls).statistic
            )
            assert_allclose(frame.loc[name, f"second_{stage}"], controls.mean())
    assert frame.index.is_unique and "x1:f[b]" in frame.index
    line = result.balance().plot("x1").lines[-1]
    assert_allclose(
        line.get_ydata(), [(rows.x1[rows.t == 0] <= x).mean() for x in line.get_xdata()]
    )
    assert len(result.balance().plot("f").lines) == 4
    plt.close("all")
