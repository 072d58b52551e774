"""What matched pairs agree on, as the columns z of docs/methods/matching.md, (M5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.effects.propensity_stage import DesignStage
from svycausal.methods.match.search import Search
from svycausal.methods.match.transfer import FEWEST_IN_A_CELL
from svycausal.numerics.arrays import Array, combine_codes
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.tilting import GroupedColumns, WithinGroups

MATCHES_PER_KNOT = 25  # effective matches, for the knots of all the variables together
MOST_KNOTS = 40
MOST_KNOTS_EACH = 8
MATCHES_PER_PRODUCT = 50
MOST_PRODUCTS = 20
RAREST_LEVEL = 0.03  # of the matches, for a level to have slopes of its own
MOST_LEVELS = 40
ROUNDING = 1e-6  # a disagreement, in standard errors


@dataclass(frozen=True, eq=False)
class Agreements:
    """The variables that were matched on, at the matches' rows.

    Attributes
    ----------
    numbers
        The score, and each number that has a caliper or enters the distance, standardised.
    dummies
        The factors in a Mahalanobis distance.
    levels
        A mask for each common level of those factors and of the exact ones.
    effective_matches
        Kish's count of the matches, which limits the number of columns.
    """

    numbers: list[Array]
    dummies: ModelMatrix | None
    levels: list[Array]
    effective_matches: float

    @classmethod
    def of(
        cls, stage: DesignStage, search: Search, rows: Array, effective_matches: float
    ) -> Agreements:
        """Gather the variables that `search` matched on, at the `rows` that serve as matches.

        Pairs agree on the score, on each variable with a caliper, and on each exact variable.
        Under the Mahalanobis distance they agree on every covariate too. Numbers are standardised,
        and each factor gives a mask for each of its common levels, of which the largest are kept.
        """
        sample = stage.sample
        numbers = [stage.score.values[rows]]
        numbers += [sample.numbers(variable)[rows] for variable in search.calipers]
        factor_codes = [sample.factor(variable).codes[rows] for variable in search.exact]
        if len(factor_codes) > 1:
            factor_codes.append(combine_codes(factor_codes).codes)  # the crossed cells
        dummies = None
        if search.distance == "mahalanobis":
            # A model matrix holds its numbers as dense columns, and its factors as coded blocks.
            covariates = stage.model.matrix.take(rows)
            numbers += list(covariates.dense.T)
            factor_codes += [factor.codes for factor in covariates.blocks]
            dummy_columns = np.setdiff1d(np.arange(covariates.width), covariates.dense_columns)
            dummies = _on_unit_scale(covariates.select(dummy_columns))
        level_masks = []
        for codes in factor_codes:
            level_masks += _common_levels(codes)
        largest_first = sorted(level_masks, key=np.count_nonzero, reverse=True)
        return cls(
            numbers=[_standardised(values) for values in numbers],
            dummies=dummies,
            levels=largest_first[:MOST_LEVELS],
            effective_matches=effective_matches,
        )

    def columns(self, groups: Array, transferred: Array, untransferred: Array) -> ModelMatrix:
        """Return the columns whose totals the matches' weights must keep, within the `groups`.

        They are a broken line in each number, the dummies, and the products on which the matches'
        `untransferred` weights would otherwise stray furthest from the `transferred` ones.
        """
        margins = ModelMatrix.of(np.array([*self.numbers, *self._bends()]).T)
        if self.dummies is not None:
            margins = margins.beside(self.dummies)
        columns = GroupedColumns(margins, groups)
        # One linear step of the calibration shows what the margins alone would leave.
        rescaling = (columns.sums(transferred) / columns.sums(untransferred))[groups]
        ratios = untransferred * rescaling / transferred
        excess = transferred * (ratios - WithinGroups(columns, transferred).fitted(ratios))
        products = self._furthest_products(excess, transferred)
        return margins.beside(ModelMatrix.of(np.array(products).T)) if products else margins

    def _bends(self) -> list[Array]:
        """Return max(x - knot, 0) for each number, with as many knots as the matches can bear."""
        continuous = [values for values in self.numbers if len(np.unique(values)) > 2]
        knots_in_all = min(self.effective_matches / MATCHES_PER_KNOT, MOST_KNOTS)
        knot_count = min(int(knots_in_all / max(len(continuous), 1)), MOST_KNOTS_EACH)
        probabilities = np.arange(1, knot_count + 1) / (knot_count + 1)
        bends = []
        for values in continuous:
            for knot in np.unique(np.quantile(values, probabilities)):
                bends.append(np.maximum(values - knot, 0))
        return bends

    def _furthest_products(self, excess: Array, transferred: Array) -> list[Array]:
        """Return the products of two variables whose totals the `excess` weights move the most.

        Each total is measured against its chance size, sqrt(sum (transferred * product)^2).
        """
        features = np.array([*self.numbers, *map(_standardised, self.levels)])
        squares = features**2
        shifts = np.abs((features * excess) @ features.T)
        chance = np.sqrt((squares * transferred**2) @ squares.T)
        sizes = np.triu(np.divide(shifts, chance, out=np.zeros(shifts.shape), where=chance > 0), 1)
        count = min(int(self.effective_matches / MATCHES_PER_PRODUCT), MOST_PRODUCTS)
        furthest = np.argsort(-sizes.round(9), axis=None, kind="stable")[:count]
        pairs = zip(*np.unravel_index(furthest, sizes.shape))
        return [features[j] * features[k] for j, k in pairs if sizes[j, k] > ROUNDING]


def _common_levels(codes: Array) -> list[Array]:
    """Return a mask for each level that is not rare. Of just two levels, one gives the other."""
    counts = np.bincount(codes)
    common = np.flatnonzero(counts >= max(RAREST_LEVEL * len(codes), FEWEST_IN_A_CELL))
    if np.count_nonzero(counts) == 2:
        common = common[:1]
    return [codes == level for level in common]


def _standardised(values: Array) -> Array:
    """Return the values with mean 0 and SD 1, or zeros if they differ only by rounding."""
    centred = values - values.mean()
    sd = values.std()
    return centred / sd if sd > 1e-12 * np.abs(values).max() else np.zeros(len(values))


def _on_unit_scale(matrix: ModelMatrix) -> ModelMatrix:
    """Return the columns divided by their root mean squares."""
    sizes = np.sqrt(np.diag(matrix.gram(np.full(len(matrix), 1 / len(matrix)))))
    return matrix.recode(np.diag(1 / np.where(sizes > 0, sizes, 1)))
