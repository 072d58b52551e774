"""Replicate weights, read from the data or made from its strata and PSUs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from svycausal.design.columns import read_amounts
from svycausal.design.stages import Stage, Stages
from svycausal.errors import SvyCausalError, counted, listing, number_between, warn
from svycausal.formula.syntax import column_variable
from svycausal.formula.values import find_column
from svycausal.numerics.arrays import Array, row_blocks

ReplicateType = Literal["brr", "fay", "jk1", "jk2", "jkn", "acs", "sdr", "bootstrap", "other"]

MAX_JACKKNIFE = 20_000


@dataclass(frozen=True, eq=False)
class Replicates:
    """The variance is sum_r scales[r] (estimate_r - centre)^2."""

    kind: str
    scales: Array
    mse: bool

    def __len__(self) -> int:
        return len(self.scales)

    def multiplicity(self, number: int, rows: Array) -> Array:
        """How many times a replicate counts each row: its weight over the full-sample one."""
        raise NotImplementedError

    def degrees_of_freedom(self, rows: Array) -> int:
        raise NotImplementedError

    @property
    def in_centre(self) -> Array:
        """Which replicates make up the mean that the variance is taken around."""
        return self.scales > 0

    def covariance(self, shifts: Array, other_shifts: Array) -> Array:
        """From each replicate's estimates less the full-sample ones."""
        one, other = (
            each if self.mse else each - each[self.in_centre].mean(axis=0)
            for each in (shifts, other_shifts)
        )
        return (one.T * self.scales) @ other

    def describe(self) -> str:
        return f"{len(self):,} {self.kind} replicates" + (", mse" if self.mse else "")


@dataclass(frozen=True, eq=False)
class SuppliedReplicates(Replicates):
    columns: tuple[Array, ...]
    divisor: Array  # the weights that the columns include; infinite where they are zero

    def multiplicity(self, number: int, rows: Array) -> Array:
        return self.columns[number][rows] / self.divisor[rows]

    def degrees_of_freedom(self, rows: Array) -> int:
        """The rank of the replicate weights less one, as in R."""
        some = rows[:: max(len(rows) // (20 * len(self)), 1)]
        rank = self._rank(some)
        return (rank if rank == len(self) or len(some) == len(rows) else self._rank(rows)) - 1

    def _rank(self, rows: Array) -> int:
        gram = np.zeros((len(self), len(self)))
        for part in row_blocks(len(rows), len(self) // 8):
            block = np.array([self.multiplicity(r, rows[part]) for r in range(len(self))])
            gram += block @ block.T
        eigenvalues = np.linalg.eigvalsh(gram)
        return int((eigenvalues > 1e-11 * eigenvalues[-1]).sum())


@dataclass(frozen=True, eq=False)
class DerivedReplicates(Replicates):
    """Made on demand from the first stage, so that they take no memory."""

    source: Stages

    @property
    def stage(self) -> Stage:
        return self.source.stages[0]

    def unit_factors(self, number: int) -> Array:
        raise NotImplementedError

    def multiplicity(self, number: int, rows: Array) -> Array:
        return self.unit_factors(number)[self.stage.units_of(rows)]

    def degrees_of_freedom(self, rows: Array) -> int:
        return min(self.source.degrees_of_freedom(rows), len(self) - (not self.mse))

    def describe(self) -> str:
        return f"{super().describe()} (from {self.source.describe()})"


@dataclass(frozen=True, eq=False)
class Jackknife(DerivedReplicates):
    dropped: Array

    @property
    def in_centre(self) -> Array:
        """A stratum's replicates balance each other, but a lonely PSU's would pull the centre."""
        is_lonely = self.stage.lonely[self.stage.unit_strata[self.dropped]]
        return is_lonely if is_lonely.all() else ~is_lonely

    def unit_factors(self, number: int) -> Array:
        strata, unit = self.stage.unit_strata, self.dropped[number]
        # A lonely PSU has no neighbours, so the whole sample makes up for it.
        others = (strata == strata[unit]) | (self.stage.sizes[strata[unit]] == 1)
        factors = np.where(others, others.sum() / (others.sum() - 1), 1.0)
        factors[unit] = 0
        return factors


@dataclass(frozen=True, eq=False)
class Bootstrap(DerivedReplicates):
    """Rao and Wu's bootstrap: n - 1 of a stratum's n PSUs, drawn with replacement."""

    seed: int

    def unit_factors(self, number: int) -> Array:
        rng, stage = np.random.default_rng([self.seed, number]), self.stage
        sizes, strata = stage.sizes, stage.unit_strata
        drawing = np.repeat(np.arange(len(sizes)), sizes - 1)
        drawn = (np.cumsum(sizes) - sizes)[drawing] + rng.integers(sizes[drawing])
        counts = np.empty(len(strata))
        counts[np.argsort(strata, kind="stable")] = np.bincount(drawn, minlength=len(strata))
        shifts = np.where(
            sizes[strata] > 1, counts * (sizes / np.maximum(sizes - 1, 1))[strata] - 1, 0
        )
        shifts *= np.sqrt(1 - stage.fractions)[strata]
        if self.source.lonely_psu != "adjust":
            return 1 + shifts
        swings = rng.choice([-1, 1], len(sizes)) * np.sqrt(1 - stage.fractions) * stage.lonely
        return (1 + shifts + swings[strata]) / (1 + swings.sum() / len(strata))


def whole_sample_inflation(source: Stages) -> float:
    """Return the factor for lonely strata that the scales of derived replicates include."""
    stage = source.stages[0]
    if source.lonely_psu == "fail" and not stage.lonely.all():
        return 1.0  # only an analysis that uses a lonely stratum is refused
    return stage.lonely_inflation(source.lonely_psu, stage.sizes > 0)


def derive_replicates(source: Stages, kind: str, count: int, seed: int, mse: bool) -> Replicates:
    stage = source.stages[0]
    inflation = whole_sample_inflation(source)
    if len(source.stages) > 1 and source.stages[1].inclusion_probability.any():
        warn(
            "Replicates vary the PSUs alone, so with an fpc they leave out the later stages' "
            "variance. Keep the linearised design. Or, for a conservative variance, store "
            "design.weights in a column, pass it as weights=, and drop fpc=."
        )
    if kind == "bootstrap":
        return Bootstrap(kind, np.full(count, inflation / (count - (not mse))), mse, source, seed)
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
            partly = [name for name in columns if re.search(pattern.pattern, name, re.IGNORECASE)]
            hint = f" It partly matches {listing(partly, 3)}." if partly else ""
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


def read_replicates(
    frame: pd.DataFrame, names: list[str], weights: Array, combined: bool
) -> tuple[tuple[Array, ...], Array]:
    """The columns, and what to divide them by."""
    columns = tuple(_read_replicate(frame, name, weights > 0) for name in names)
    divisor = weights if combined else (weights > 0).astype(float)
    _check_totals(names, columns, divisor, combined)
    _check_rows(columns, weights > 0, combined)
    return columns, np.where(divisor > 0, divisor, np.inf)


def _read_replicate(frame: pd.DataFrame, name: str, weighted: Array) -> Array:
    """Kept in its own type where that is compact. A row without weight may be blank."""
    stored = find_column(frame, name)
    if stored.hasnans:
        stored = stored.astype(object).mask(stored.isna().to_numpy() & ~weighted, 0)
    cure = "Correct it, or set the full-sample weight to 0 there to leave those rows out."
    values = read_amounts(
        "replicate weight", column_variable(name), stored.to_frame(name), signed=True, cure=cure
    )
    compact = isinstance(stored.dtype, np.dtype) and stored.dtype.kind in "iuf"
    return stored.to_numpy() if compact else values


def _check_totals(
    names: list[str], columns: tuple[Array, ...], divisor: Array, combined: bool
) -> None:
    """Every replicate estimates the same population, so an odd total is some other column."""
    weighted = (divisor > 0).astype(float)
    ratios = np.array([column @ weighted for column in columns]) / divisor.sum()
    expected = "the full-sample weights" if combined else "a factor of one"
    usual = np.median(ratios)
    gaps = np.abs(ratios - usual)
    odd = gaps > max(0.25 * usual, 15 * np.median(gaps))
    varied = np.ptp(divisor[divisor > 0]) > 0
    constant = np.array([varied and column.min() == column.max() for column in columns])
    impossible = constant | (odd & ((ratios < 0.05 * usual) | (ratios > 5 * usual)))
    advice = "Narrow replicates= to the replicate weights alone, as 'repwt[0-9]+' does."
    if impossible.any() and not impossible.all():
        raise SvyCausalError(
            f"{listing(np.array(names)[impossible], 5)} cannot be a replicate weight: it is "
            f"constant, or totals {ratios[impossible][0]:.3g} times {expected}. {advice}"
        )
    if not 0.67 < ratios.mean() < 1.5:
        raise SvyCausalError(
            f"The replicate weights average {ratios.mean():.3g} times {expected}. Check that both "
            "belong to the same weight, on the same scale. combined=False is for replicates that "
            "are factors to multiply the weights by."
        )
    if odd.any():
        warn(
            f"{listing(np.array(names)[odd], 5)} totals {ratios[odd][0]:.3g} times {expected}, "
            f"unlike the other replicates. Check that it is one. {advice}"
        )


def _check_rows(columns: tuple[Array, ...], weighted: Array, combined: bool) -> None:
    in_some = np.zeros(len(weighted), dtype=bool)
    for column in columns:
        in_some |= column != 0
    if never := np.count_nonzero(weighted & ~in_some):
        warn(
            f"Every replicate weight is 0 in {counted(never, 'row')} with a full-sample weight, "
            "which can inflate standard errors badly. If those rows have no replicate weights, set "
            "their full-sample weight to 0 too."
        )
    if combined and (extra := np.count_nonzero(in_some & ~weighted)):
        warn(
            f"Replicate weights are ignored in {counted(extra, 'row')} whose full-sample weight "
            "is 0, though R counts them. That is right if you zeroed those rows to leave them "
            "out; otherwise check that the replicates belong to this weight."
        )


def replicate_scales(kind: str, count: int, rho: Any, scale: Any, rscales: Any) -> Array:
    """Each replicate's multiplier, with R's defaults."""
    if (rho is None) == (kind == "fay"):
        raise SvyCausalError(
            "type='fay' needs rho=, Fay's factor (often 0.5); no other type takes it."
        )
    fixed = {"brr": 1 / count, "jk2": 1.0, "acs": 4 / count, "sdr": 4 / count}
    if kind == "fay":
        fixed[kind] = 1 / (count * (1 - (number_between("rho", rho, 0, 1) if rho else 0)) ** 2)
    given = scale is not None or rscales is not None
    if kind in fixed and given:
        raise SvyCausalError(f"type={kind!r} fixes its own scale. Use type='other' to set one.")
    if kind in ("jkn", "other") and not given:
        raise SvyCausalError(
            f"type={kind!r} needs rscales= or scale=, from the survey's documentation. For a "
            "jackknife, rscales is (n - 1) / n, with n the PSUs in each replicate's stratum."
        )
    default = {**fixed, "jk1": (count - 1) / count, "bootstrap": 1 / (count - 1)}.get(kind, 1.0)
    overall = default if scale is None else number_between("scale", scale)
    each = np.asarray(1.0 if rscales is None else rscales)
    if (
        each.dtype.kind not in "iuf"
        or each.shape not in ((), (1,), (count,))
        or not (each >= 0).all()
    ):
        raise SvyCausalError(f"rscales= must be one number or {count}, none of them negative.")
    return np.broadcast_to(overall * each, count).astype(float)
