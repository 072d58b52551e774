"""Replicate weights, read from the data or made from its strata and PSUs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from svycausal.design.columns import read_amounts
from svycausal.design.stages import Stage, Stages
from svycausal.errors import SvyCausalError, counted, listing, number_between, warn
from svycausal.formula.syntax import column_variable
from svycausal.formula.values import find_column
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.replicate_sums import FEWEST_ROWS_FOR_THREADS, Multiplicities
from svycausal.parallel import in_threads, thread_count

ReplicateType = Literal["brr", "fay", "jk1", "jk2", "jkn", "acs", "sdr", "bootstrap", "other"]

MAX_JACKKNIFE = 20_000
MOST_IN_A_BATCH = 200
MOST_FACTORS = 20_000_000  # of a batch of derived replicates, times the PSUs


@dataclass(frozen=True, eq=False)
class Replicates:
    """A set of replicates, whose variance is sum_r scales[r] (estimate_r - centre)^2."""

    kind: str
    scales: Array
    mse: bool

    def __len__(self) -> int:
        return len(self.scales)

    def multiplicity(self, number: int, rows: Array | slice) -> Array:
        """Return how often a replicate counts each row: its weight over the full-sample one."""
        raise NotImplementedError

    def multiplicities(
        self, numbers: range, row_sets: Sequence[Array], threads: int
    ) -> list[Multiplicities]:
        """Return the same for several replicates on each set of rows, to be read in chunks."""
        raise NotImplementedError

    def weights(self, number: int, rows: Array | slice, full_weights: Array) -> Array:
        """Return a replicate's weights on some rows, given the full sample's there."""
        return full_weights * self.multiplicity(number, rows)

    @property
    def batch_size(self) -> int:
        """The most replicates to compute together."""
        return MOST_IN_A_BATCH

    def degrees_of_freedom(self, rows: Array) -> int:
        raise NotImplementedError

    @property
    def in_centre(self) -> Array:
        """The mask of the replicates that make up the mean that the variance is taken around."""
        return self.scales > 0

    def covariance(self, shifts: Array, other_shifts: Array) -> Array:
        """Return the covariance, from each replicate's estimates less the full-sample ones."""
        if not self.mse:
            shifts = shifts - shifts[self.in_centre].mean(axis=0)
            other_shifts = other_shifts - other_shifts[self.in_centre].mean(axis=0)
        return (shifts.T * self.scales) @ other_shifts

    def describe(self) -> str:
        return f"{len(self):,} {self.kind} replicates" + (", mse" if self.mse else "")


@dataclass(frozen=True, eq=False)
class SuppliedReplicates(Replicates):
    """Replicates whose weights are columns of the data."""

    columns: tuple[Array, ...]
    divisor: Array  # the weights that the columns include; infinite where they are zero

    def multiplicity(self, number: int, rows: Array | slice) -> Array:
        return self.columns[number][rows] / self.divisor[rows]

    def weights(self, number: int, rows: Array | slice, full_weights: Array) -> Array:
        # In this order whole numbers stay whole, so that weights which cancel total exactly zero.
        return self.columns[number][rows] * (full_weights / self.divisor[rows])

    def multiplicities(
        self, numbers: range, row_sets: Sequence[Array], threads: int
    ) -> list[Multiplicities]:
        return [self._on_rows(numbers, rows, threads) for rows in row_sets]

    def _on_rows(self, numbers: range, rows: Array, threads: int) -> Multiplicities:
        columns = [self.columns[number] for number in numbers]
        stored_type = np.result_type(*{column.dtype for column in columns})
        is_whole = len(rows) == len(self.divisor)

        def read(chunk: slice) -> Array:
            selection = chunk if is_whole else rows[chunk]
            stored = np.empty((len(columns), chunk.stop - chunk.start), stored_type)
            for row, column in zip(stored, columns):
                row[:] = column[selection]
            return stored

        divisor = self.divisor if is_whole else self.divisor[rows]
        return Multiplicities(read, divisor, len(numbers), threads)

    def degrees_of_freedom(self, rows: Array) -> int:
        """Return the rank of the replicate weights less one, as in R."""
        # About 20 rows for each replicate usually show full rank, and spare a pass over them all.
        some_rows = rows[:: max(len(rows) // (20 * len(self)), 1)]
        rank = self._rank(some_rows)
        if rank < len(self) and len(some_rows) < len(rows):
            rank = self._rank(rows)
        return rank - 1

    def _rank(self, rows: Array) -> int:
        """Return the rank of the replicates' multiplicities on these rows."""
        gram = np.zeros((len(self), len(self)))
        for span in row_blocks(len(rows), len(self) // 8):
            block = np.array([self.multiplicity(number, rows[span]) for number in range(len(self))])
            gram += block @ block.T
        eigenvalues = np.linalg.eigvalsh(gram)
        return int((eigenvalues > 1e-11 * eigenvalues[-1]).sum())


@dataclass(frozen=True, eq=False)
class DerivedReplicates(Replicates):
    """Replicates that are made on demand from the first stage, so that they take no memory."""

    source: Stages

    @property
    def stage(self) -> Stage:
        return self.source.stages[0]

    def unit_factors(self, number: int) -> Array:
        """Return one replicate's factor on the weights of each PSU."""
        raise NotImplementedError

    def multiplicity(self, number: int, rows: Array | slice) -> Array:
        assert isinstance(rows, np.ndarray)
        return self.unit_factors(number)[self.stage.units_of(rows)]

    def multiplicities(
        self, numbers: range, row_sets: Sequence[Array], threads: int
    ) -> list[Multiplicities]:
        @cache
        def factors() -> Array:
            return np.array([self.unit_factors(number) for number in numbers])

        def on_rows(rows: Array) -> Multiplicities:
            def read(chunk: slice) -> Array:
                return factors().take(self.stage.units_of(rows[chunk]), axis=1)

            return Multiplicities(read, np.ones(len(rows)), len(numbers), threads)

        return [on_rows(rows) for rows in row_sets]

    @property
    def batch_size(self) -> int:
        return int(np.clip(MOST_FACTORS // len(self.stage.unit_strata), 1, MOST_IN_A_BATCH))

    def degrees_of_freedom(self, rows: Array) -> int:
        return min(self.source.degrees_of_freedom(rows), _free_replicates(len(self), self.mse))

    def describe(self) -> str:
        return f"{super().describe()} (from {self.source.describe()})"


@dataclass(frozen=True, eq=False)
class Jackknife(DerivedReplicates):
    """Replicates that each drop one PSU, and scale up the rest of its stratum."""

    dropped: Array

    @property
    def in_centre(self) -> Array:
        """The replicates that drop no lonely PSU, or all of them if every one does.

        A stratum's replicates balance each other, but a lonely PSU's would pull the centre.
        """
        is_lonely = self.stage.lonely[self.stage.unit_strata[self.dropped]]
        return is_lonely if is_lonely.all() else ~is_lonely

    def unit_factors(self, number: int) -> Array:
        strata = self.stage.unit_strata
        unit = self.dropped[number]
        # A lonely PSU has no neighbours, so the whole sample makes up for it.
        makes_up = (strata == strata[unit]) | (self.stage.sizes[strata[unit]] == 1)
        factors = np.where(makes_up, makes_up.sum() / (makes_up.sum() - 1), 1.0)
        factors[unit] = 0
        return factors


@dataclass(frozen=True, eq=False)
class Bootstrap(DerivedReplicates):
    """Rao and Wu's bootstrap: n - 1 of a stratum's n PSUs, drawn with replacement."""

    seed: int

    def unit_factors(self, number: int) -> Array:
        """Return 1 + sqrt(1 - f) (m n / (n - 1) - 1) for each PSU, where m counts its draws.

        Under "adjust", a lonely PSU swings up or down at random, and all factors are then rescaled.
        """
        rng = np.random.default_rng([self.seed, number])
        stage = self.stage
        sizes = stage.sizes
        strata = stage.unit_strata
        stratum_of_draw = np.repeat(np.arange(len(sizes)), sizes - 1)
        stratum_starts = np.cumsum(sizes) - sizes  # among the PSUs sorted by stratum
        drawn = stratum_starts[stratum_of_draw] + rng.integers(sizes[stratum_of_draw])
        counts = np.empty(len(strata))
        counts[np.argsort(strata, kind="stable")] = np.bincount(drawn, minlength=len(strata))
        rescaling = sizes / np.maximum(sizes - 1, 1)
        shifts = np.where(sizes[strata] > 1, counts * rescaling[strata] - 1, 0)
        shifts *= np.sqrt(1 - stage.fractions)[strata]
        if self.source.lonely_psu != "adjust":
            return 1 + shifts
        swings = rng.choice([-1, 1], len(sizes)) * np.sqrt(1 - stage.fractions) * stage.lonely
        return (1 + shifts + swings[strata]) / (1 + swings.sum() / len(strata))


def _free_replicates(count: int, mse: bool) -> int:
    """Return the replicates' degrees of freedom. Centring on their own mean takes one."""
    return count if mse else count - 1


def whole_sample_inflation(source: Stages) -> float:
    """Return the factor for lonely strata that the scales of derived replicates include."""
    stage = source.stages[0]
    if source.lonely_psu == "fail" and not stage.lonely.all():
        return 1.0  # only an analysis that uses a lonely stratum is refused
    return stage.lonely_inflation(source.lonely_psu, stage.sizes > 0)


def derive_replicates(source: Stages, kind: str, count: int, seed: int, mse: bool) -> Replicates:
    """Return `count` bootstrap replicates of a design's PSUs, or their jackknife."""
    stage = source.stages[0]
    inflation = whole_sample_inflation(source)
    if len(source.stages) > 1 and source.stages[1].inclusion_probability.any():
        warn(
            "Replicates vary the PSUs alone, so with an fpc they leave out the later stages' "
            "variance. Keep the linearised design. Or, for a conservative variance, store "
            "design.weights in a column, pass it as weights=, and drop fpc=."
        )
    if kind == "bootstrap":
        scales = np.full(count, inflation / _free_replicates(count, mse))
        return Bootstrap(kind, scales, mse, source, seed)
    scales = (1 - stage.fractions) * (stage.sizes - 1) / stage.sizes * inflation
    if source.lonely_psu == "adjust":
        scales += stage.lonely * (1 - stage.fractions) * (1 - 1 / len(stage.unit_strata)) ** 2
    dropped = np.flatnonzero(scales[stage.unit_strata] > 0)
    if not 0 < len(dropped) <= MAX_JACKKNIFE:
        raise SvyCausalError(
            f"A jackknife of this design has {counted(len(dropped), 'replicate')}, outside the "
            f"range of 1 to {MAX_JACKKNIFE:,}. Use as_replicates('bootstrap')."
        )
    return Jackknife(kind, scales[stage.unit_strata[dropped]], mse, source, dropped)


def replicate_names(replicates: Any, frame: pd.DataFrame, weights: Sequence[str]) -> list[str]:
    """Return the replicate weights' columns: a list, or the whole names that match a pattern."""
    if isinstance(replicates, str | re.Pattern):
        try:
            pattern = re.compile(replicates)
        except re.error as error:
            raise SvyCausalError(
                f"replicates={replicates!r} is no valid pattern: {error}."
            ) from None
        columns = [str(name) for name in frame.columns if name not in weights]
        names = [name for name in columns if pattern.fullmatch(name)]
        if len(names) < 2:
            partial_matches = [
                name for name in columns if re.search(pattern.pattern, name, re.IGNORECASE)
            ]
            hint = f" It partly matches {listing(partial_matches, 3)}." if partial_matches else ""
            raise SvyCausalError(
                f"replicates={pattern.pattern!r} matches {counted(len(names), 'column')}. It must "
                f"match whole names, as 'repwt[0-9]+' does.{hint}"
            )
        return names
    names = list(replicates) if np.ndim(replicates) == 1 else []
    if len(names) < 2 or len(set(names)) < len(names) or set(names) & set(weights):
        raise SvyCausalError(
            "replicates= must be a pattern, or a list of at least two different column names "
            "without the full-sample weight."
        )
    return [str(name) for name in names]


class ReplicateColumns(NamedTuple):
    columns: tuple[Array, ...]
    divisor: Array


def read_replicates(
    frame: pd.DataFrame, names: list[str], weights: Array, combined: bool
) -> ReplicateColumns:
    """Read and check the columns, and return them with what to divide them by."""
    weighted = weights > 0
    columns = tuple(_read_replicate(frame, name, weighted) for name in names)
    divisor = weights if combined else weighted.astype(float)
    unweighted_rows = np.flatnonzero(~weighted)
    threads = thread_count(None) if len(frame) >= FEWEST_ROWS_FOR_THREADS else 1
    totals = np.array(list(in_threads(partial(_total, left_out=unweighted_rows), columns, threads)))
    for name in np.array(names)[~np.isfinite(totals)]:
        _checked_replicate(find_column(frame, name), name)
    _check_totals(names, columns, totals, divisor, combined)
    _check_rows(columns, weighted, combined)
    return ReplicateColumns(columns, np.where(divisor > 0, divisor, np.inf))


def _read_replicate(frame: pd.DataFrame, name: str, weighted: Array) -> Array:
    """Read one column, in its own type where that is compact. A row without weight may be blank.

    A compact column is not checked here, since its total will show any number that is not finite.
    """
    stored = find_column(frame, name)
    is_compact = isinstance(stored.dtype, np.dtype) and stored.dtype.kind in "iuf"
    if is_compact and (stored.dtype.kind != "f" or weighted.all() or not stored.hasnans):
        return stored.to_numpy()
    if stored.hasnans:
        stored = stored.astype(object).mask(stored.isna().to_numpy() & ~weighted, 0)
    return _checked_replicate(stored, name)


def _checked_replicate(column: pd.Series, name: str) -> Array:
    """Return a column as doubles, or refuse it if any is missing, infinite or no number."""
    cure = "Correct it, or set the full-sample weight to 0 there to leave those rows out."
    return read_amounts(
        "replicate weight", column_variable(name), column.to_frame(name), signed=True, cure=cure
    )


def _total(column: Array, left_out: Array) -> float:
    """Return a column's sum without some rows. It is not finite if any of the column is not."""
    total_type = np.int64 if column.dtype.kind != "f" and column.itemsize <= 4 else float
    with np.errstate(invalid="ignore"):
        return float(column.sum(dtype=total_type) - column[left_out].sum(dtype=total_type))


def _check_totals(
    names: list[str], columns: tuple[Array, ...], totals: Array, divisor: Array, combined: bool
) -> None:
    """Refuse, or warn of, columns whose totals are unlike the full sample's.

    Every replicate estimates the same population, so an odd total is some other column.
    """
    ratios = totals / divisor.sum()
    expected = "the full-sample weights" if combined else "a factor of one"
    usual = np.median(ratios)
    gaps = np.abs(ratios - usual)
    is_odd = gaps > max(0.25 * usual, 15 * np.median(gaps))
    is_constant = np.array([_is_constant(column) for column in columns])
    if is_constant.any() and _is_constant(divisor[divisor > 0]):
        is_constant[:] = False
    is_impossible = is_constant | (is_odd & ((ratios < 0.05 * usual) | (ratios > 5 * usual)))
    advice = "Narrow replicates= to the replicate weights alone, as 'repwt[0-9]+' does."
    if is_impossible.any() and not is_impossible.all():
        raise SvyCausalError(
            f"{listing(np.array(names)[is_impossible], 5)} cannot be a replicate weight: it is "
            f"constant, or totals {ratios[is_impossible][0]:.3g} times {expected}. {advice}"
        )
    if not 0.67 < ratios.mean() < 1.5:
        raise SvyCausalError(
            f"The replicate weights average {ratios.mean():.3g} times {expected}. Check that both "
            "belong to the same weight, on the same scale. combined=False is for replicates that "
            "are factors to multiply the weights by."
        )
    if is_odd.any():
        warn(
            f"{listing(np.array(names)[is_odd], 5)} totals {ratios[is_odd][0]:.3g} times "
            f"{expected}, unlike the other replicates. Check that it is one. {advice}"
        )


def _is_constant(column: Array) -> bool:
    """Tell whether a column has one value. Its first rows usually show that it has more."""
    return bool((column[:1000] == column[0]).all() and (column == column[0]).all())


def _check_rows(columns: tuple[Array, ...], weighted: Array, combined: bool) -> None:
    """Warn of rows that have a full-sample weight but no replicate weight, or the reverse."""
    in_some_replicate = (columns[0] != 0) | (columns[1] != 0)
    unseen = np.flatnonzero(~in_some_replicate)  # the later columns are read on these rows alone
    for column in columns[2:]:
        is_counted = column[unseen] != 0
        in_some_replicate[unseen[is_counted]] = True
        unseen = unseen[~is_counted]
    if never_counted := np.count_nonzero(weighted & ~in_some_replicate):
        warn(
            f"Every replicate weight is 0 in {counted(never_counted, 'row')} with a full-sample "
            "weight, which can inflate standard errors badly. If those rows have no replicate "
            "weights, set their full-sample weight to 0 too."
        )
    if combined and (unweighted_count := np.count_nonzero(in_some_replicate & ~weighted)):
        warn(
            f"Replicate weights are ignored in {counted(unweighted_count, 'row')} whose "
            "full-sample weight is 0, though R counts them. That is right if you zeroed those rows "
            "to leave them out; otherwise check that the replicates belong to this weight."
        )


def replicate_scales(kind: str, count: int, rho: Any, scale: Any, rscales: Any) -> Array:
    """Return each replicate's multiplier, with R's defaults."""
    if (rho is None) == (kind == "fay"):
        raise SvyCausalError(
            "type='fay' needs rho=, Fay's factor (often 0.5); no other type takes it."
        )
    fixed_scales = {"brr": 1 / count, "jk2": 1.0, "acs": 4 / count, "sdr": 4 / count}
    if kind == "fay":
        fay_factor = number_between("rho", rho, 0, 1) if rho else 0
        fixed_scales[kind] = 1 / (count * (1 - fay_factor) ** 2)
    has_scale = scale is not None or rscales is not None
    if kind in fixed_scales and has_scale:
        raise SvyCausalError(f"type={kind!r} fixes its own scale. Use type='other' to set one.")
    if kind in ("jkn", "other") and not has_scale:
        raise SvyCausalError(
            f"type={kind!r} needs rscales= or scale=, from the survey's documentation. For a "
            "jackknife, rscales is (n - 1) / n, with n the PSUs in each replicate's stratum."
        )
    defaults = {**fixed_scales, "jk1": (count - 1) / count, "bootstrap": 1 / (count - 1)}
    overall = defaults.get(kind, 1.0) if scale is None else number_between("scale", scale)
    multipliers = np.asarray(1.0 if rscales is None else rscales)
    if (
        multipliers.dtype.kind not in "iuf"
        or multipliers.shape not in ((), (1,), (count,))
        or not (multipliers >= 0).all()
    ):
        raise SvyCausalError(f"rscales= must be one number or {count}, none of them negative.")
    return np.broadcast_to(overall * multipliers, count).astype(float)
