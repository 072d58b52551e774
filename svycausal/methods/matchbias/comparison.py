"""Table 2's comparisons between the fits: ratios, tests of equality, and factors' spread."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svycausal.formula.model import INTERCEPT, Model
from svycausal.methods.matchbias.fits import FULL_WITH_DONORS, METHODS
from svycausal.numerics.arrays import Array
from svycausal.results.inference import Inference, WaldTest, wald
from svycausal.results.table import Cell, Table

PAIRS = (
    ("full", "respondents"),
    ("full", "ipw"),
    ("full", "corrected"),
    ("respondents", "ipw"),
    ("respondents", "corrected"),
    ("ipw", "corrected"),
)


@dataclass(frozen=True, eq=False)
class JointFits:
    """All fits' coefficients end to end. `known` marks those that each fit determines."""

    model: Model
    order: Array  # the columns to report, in the order to report them
    known: Mapping[str, Array]
    inference: Inference

    @property
    def methods(self) -> list[str]:
        return [name for name in METHODS if name in self.known]

    def fit(self, method: str) -> Inference:
        columns = self.order[self.known[method][self.order]]
        return self.inference.part(
            self._start(method) + columns, [self.model.names[k] for k in columns]
        )

    def difference(self, one: str, other: str) -> Inference:
        """One fit less another. The samples overlap, so this needs the joint covariance."""
        columns = self.order[(self.known[one] & self.known[other])[self.order]]
        names = [
            FULL_WITH_DONORS if n == "full" and FULL_WITH_DONORS in self.known else n
            for n in (one, other)
        ]
        a, b = (self._start(name) + columns for name in names)
        values, joint = self.inference.values, self.inference.covariance
        covariance = (
            joint[np.ix_(a, a)] - joint[np.ix_(a, b)] - joint[np.ix_(b, a)] + joint[np.ix_(b, b)]
        )
        gaps = values[a] - values[b]
        gaps[np.abs(gaps) < 1e-9 * self.inference.errors[a]] = 0
        return Inference(
            tuple(self.model.names[k] for k in columns), gaps, covariance, self.inference.df
        )

    def joint_test(self, one: str, other: str) -> WaldTest:
        gaps = self.difference(one, other)
        slopes = gaps.part([k for k, name in enumerate(gaps.names) if name != INTERCEPT] or [0])
        return wald(
            f"the slopes of {one} and {other} are equal",
            slopes.values,
            slopes.covariance,
            slopes.df,
        )

    def ratios(self) -> tuple[Table, Table]:
        """The ratios, starred where equality is rejected, and the joint tests."""
        pairs = {f"{a} / {b}": (a, b) for a, b in PAIRS if a in self.known and b in self.known}
        coefficients = pd.DataFrame(
            {name: self.fit(name).tidy()["estimate"] for name in self.methods}
        )
        coefficients = coefficients.reindex([self.model.names[k] for k in self.order]).drop(
            INTERCEPT
        )
        ratios = pd.DataFrame(
            {key: coefficients[a] / coefficients[b] for key, (a, b) in pairs.items()}
        )
        p = pd.DataFrame(
            {key: self.difference(*pair).tidy()["p"] for key, pair in pairs.items()}
        ).reindex(ratios.index)
        rows = tuple(
            (name, tuple(Cell(r, "statistic", p=q) for r, q in zip(own, tests)))
            for name, own, tests in zip(ratios.index, ratios.to_numpy(), p.to_numpy())
        )
        title = "Ratios of coefficients, starred where they differ"
        tests = {" = ".join(pair): self.joint_test(*pair) for pair in pairs.values()}
        joint = pd.DataFrame(
            [(t.statistic, t.df1, t.df2, t.pvalue) for t in tests.values()],
            list(tests),
            ["F", "df1", "df2", "p"],
            dtype=float,
        )
        kinds = {"F": "statistic", "df1": "count", "df2": "count", "p": "p"}
        if np.isinf(self.inference.df):
            joint = joint.drop(columns="df2").rename(columns={"F": "Chi-squared"})
            kinds = {**kinds, "Chi-squared": "statistic"}
        return (
            Table(title, tuple(pairs), rows, pd.concat({"ratio": ratios, "p": p}, axis=1)),
            Table.of("Joint tests that all slopes are equal", joint, kinds),
        )

    def dispersion(self, factors: list[str]) -> pd.DataFrame:
        """The mean absolute deviation of each factor's coefficients, its base counted as zero."""
        model, found = self.model, {}
        for term in factors:
            columns = np.flatnonzero(np.array(model.terms) == term)
            coding = model.coding[np.array(model.levels.terms) == term][:, columns]
            each = {}
            for method in self.methods:
                levels = coding @ self.inference.values[self._start(method) + columns]
                each[method] = (
                    np.abs(levels - levels.mean()).mean()
                    if self.known[method][columns].all()
                    else np.nan
                )
            found[term] = each
        return pd.DataFrame.from_dict(found, orient="index", columns=self.methods)

    def _start(self, method: str) -> int:
        return list(self.known).index(method) * len(self.model.names)
