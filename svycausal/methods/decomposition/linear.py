"""The algebra of the Oaxaca-Blinder decomposition."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from svycausal.errors import SvyCausalError, choose, flag, listing
from svycausal.formula.model import INTERCEPT
from svycausal.methods.decomposition.result import MEANS, Row
from svycausal.methods.decomposition.rif import Response
from svycausal.methods.decomposition.start import REFERENCES, Setup
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import Fit, fit_glm

_WITHOUT_INTERCEPT = ("explained", "endowments", "interaction")


@dataclass(frozen=True)
class Options:
    threefold: bool
    reference: Any
    by_level: bool
    split: bool
    reverse: bool
    fixed: bool

    @classmethod
    def checked(
        cls, kind: Any, reference: Any, detail: Any, split: Any, reverse: Any, fixed: bool
    ) -> Options:
        threefold = choose("kind", kind, ("twofold", "threefold")) == "threefold"
        if isinstance(reference, bool) or not isinstance(reference, int | float):
            reference = choose("reference", reference, (*REFERENCES, "reimers", "cotton"))
        elif not 0 <= reference <= 1:
            raise SvyCausalError(f"reference={reference!r} is a weight, so it must be from 0 to 1.")
        if threefold and (split or reference != "pooled"):
            raise SvyCausalError(
                "A threefold decomposition takes reverse=, not reference= or split=."
            )
        if reverse and not threefold:
            raise SvyCausalError("reverse= is for kind='threefold'. Choose a reference= instead.")
        by_level = choose("detail", detail, ("block", "level")) == "level"
        return cls(
            threefold, reference, by_level, flag("split", split), flag("reverse", reverse), fixed
        )


@dataclass(frozen=True, eq=False)
class Decomposition:
    """`fits` are the two groups' and any pooled one. Each row sums some `columns` of a part."""

    setup: Setup
    options: Options
    response: Response
    fits: list[Fit]
    columns: dict[Row, Array]

    @classmethod
    def solve(
        cls, setup: Setup, options: Options, response: Response, quantile: str
    ) -> Decomposition:
        weights, y = setup.analysis.sample.weights, response.values
        fits = [
            fit_glm(setup.model.matrix, y, weights * mask, allowed=setup.allowed, gram=gram)
            for mask, gram in zip(setup.analysis.groups.masks, setup.grams)
        ]
        if not options.threefold and options.reference in ("pooled", "omega", "all"):
            matrix, _, allowed = setup.reference_rows(options.reference)
            fits.append(
                fit_glm(
                    matrix, y, weights, allowed=allowed, gram=setup.pooled_gram(options.reference)
                )
            )
        solved = cls(setup, options, response, fits, {})
        columns = solved._layout(quantile)
        for fit, label in zip(fits, setup.analysis.groups.labels):
            if fit.rank.null.size:
                setup.analysis.warn(
                    f"Where {label}, "
                    f"{listing(setup.model.terms_of(np.abs(fit.rank.null).sum(axis=1) > 0))} "
                    "lacks a level or is constant. Any parts that cannot be told apart share a "
                    "row."
                )
        return replace(solved, columns=columns)

    def estimate(self, weights: Array) -> Estimate:
        if self.options.fixed:
            weights = self.setup.analysis.sample.weights
            means = [Estimate.fixed(m.value) for m in self.setup.means]
        else:
            means = self.setup.group_means(weights) if self.fits[0].is_refit else self.setup.means
        parts = self._parts(means, weights, [self.response.coefficients(fit) for fit in self.fits])
        sums = np.zeros((len(parts), len(self.setup.model.coding), len(self.columns)))
        for k, (row, columns) in enumerate(self.columns.items()):
            sums[list(parts).index(row.part), :, k] = columns
        return stack(list(parts.values())) @ np.vstack(list(sums))

    def refit(self, weights: Array) -> Array:
        fits = [f.refit(weights) for f in self.fits]
        return replace(self, fits=fits).estimate(weights).value

    def _parts(
        self, means: list[Estimate], weights: Array, coefficients: list[Estimate]
    ) -> dict[str, Estimate]:
        """Each part, column by column, with a column for every level of a factor."""
        model, options = self.setup.model, self.options
        x1, x2 = means
        b1, b2, *pooled = (b[: len(model.names)] @ model.coding.T for b in coefficients)
        parts = {"gap": x1 * b1 - x2 * b2}
        if options.threefold and options.reverse:
            parts |= {
                "endowments": (x1 - x2) * b1,
                "coefficients": x1 * (b1 - b2),
                "interaction": (x2 - x1) * (b1 - b2),
            }
        elif options.threefold:
            parts |= {
                "endowments": (x1 - x2) * b2,
                "coefficients": x2 * (b1 - b2),
                "interaction": (x1 - x2) * (b1 - b2),
            }
        else:
            b = pooled[0] if pooled else b2 + (b1 - b2) * self._share_of_first(weights)
            above, below = x1 * (b1 - b), x2 * (b - b2)
            parts |= {"explained": (x1 - x2) * b, "unexplained": above + below}
            if options.split:
                parts |= {"unexplained_first": above, "unexplained_second": below}
        return parts | dict(zip(MEANS, (x1 * b1, x2 * b2)))

    def _share_of_first(self, weights: Array) -> Any:
        if self.options.reference != "cotton":
            return {"first": 1, "second": 0, "reimers": 0.5}.get(
                self.options.reference, self.options.reference
            )
        share = mean(weights, self.setup.analysis.groups.first * 1.0)
        return share.value if self.options.fixed else share

    def _layout(self, quantile: str) -> dict[Row, Array]:
        """The rows to report. Those that the data cannot tell apart are reported as one."""
        model, moves = self.setup.model, self._arbitrary_moves()
        labels = (
            model.levels.names
            if self.options.by_level
            else [self.setup.blocks.get(t, t) for t in model.levels.terms]
        )
        shown = [
            label
            for label, coded in zip(labels, model.coding)
            if coded.any() or not self.options.by_level
        ]
        details = {
            label: np.array(labels) == label for label in dict.fromkeys([*shown[1:], INTERCEPT])
        }
        layout = {Row(part, "", quantile): np.ones(len(labels), dtype=bool) for part in moves}
        for part, move in moves.items():
            if abs(move.sum()) > 1e-7:
                self.setup.refuse_unidentified((np.abs(move) > 1e-7) @ (model.coding != 0))
            if part == "gap" or part in MEANS:
                continue
            own = {
                k: v for k, v in details.items() if k != INTERCEPT or part not in _WITHOUT_INTERCEPT
            }
            if tangled := [label for label, columns in own.items() if abs(move @ columns) > 1e-7]:
                own[" + ".join(tangled)] = np.any([own.pop(label) for label in tangled], axis=0)
            layout |= {Row(part, label, quantile): columns for label, columns in own.items()}
        return layout

    def _arbitrary_moves(self) -> dict[str, Array]:
        """How the parts change along a direction in which the coefficients fit equally well."""
        rng, moves = np.random.default_rng(0), []
        for fit in self.fits:
            sizes = np.abs(fit.rank.null.T * fit.rank.lengths).max(axis=1, initial=0)
            moves.append(Estimate.fixed(fit.rank.null @ (rng.uniform(1, 2, len(sizes)) / sizes)))
        parts = self._parts(self.setup.means, self.setup.analysis.sample.weights, moves)
        return {part: estimate.value for part, estimate in parts.items()}
