"""Formula functions that learn from a column: centring, polynomials, splines and bins.

Each takes `state` first. It is empty on the first call, and on later calls holds what was
learnt, so that `predict` transforms new data in the same way. Missing values are skipped.

The other parameters have the names that a formula may use. Their annotations say what is
expected; the evaluator turns a failure on anything else into a message.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from svycausal.errors import SvyCausalError, counted
from svycausal.formula import formulaic_bridge
from svycausal.formula.values import Basis, Evaluated, Factor, Scalar, level_label
from svycausal.numerics.arrays import Array

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

MAX_BASIS = 100
HEAP = 0.05  # a value with this share of the rows is a heap, for placing knots

State = dict[str, Any]  # each function, and formulaic, keeps its own keys and types here
Knots = list[float] | Array | float


_INTERVAL = re.compile(r"[(\[]([-+.\w]+), ?([-+.\w]+)[)\]]")


def _finite_values(x: Array) -> Array:
    """Return the values that are neither missing nor infinite, and refuse if there are none."""
    known = x[np.isfinite(x)]
    if not len(known):
        raise SvyCausalError("every value is missing.")
    return known


def checked_count(name: str, value: float, least: int = 1) -> int:
    """Return an option such as df as a whole number from `least` to MAX_BASIS."""
    if value != int(value) or not least <= value <= MAX_BASIS:
        raise SvyCausalError(f"{name} must be a whole number from {least} to {MAX_BASIS}.")
    return int(value)


def _refuse_many_columns(count: int) -> None:
    if count > MAX_BASIS:
        raise SvyCausalError(f"its knots make more than the limit of {MAX_BASIS} columns.")


def _on_finite(x: Array, basis: Callable[[Array], Array]) -> Basis:
    """Evaluate a basis on the finite rows. Rows that are missing or infinite stay so."""
    finite = np.isfinite(x)
    values = basis(x[finite])
    columns = np.repeat(x[:, None], values.shape[1], axis=1)
    columns[finite] = values
    return Basis(columns)


def _statistic(function: Callable[..., ArrayLike]) -> Callable[..., Evaluated]:
    """Make a formula function of a summary such as the mean, which new data does not change."""

    def statistic(
        state: State, x: Array, *args: Evaluated, na_rm: bool = True, **options: Evaluated
    ) -> Evaluated:
        if not state:
            state["value"] = np.asarray(function(_finite_values(x), *args, **options)).tolist()
        return state["value"]

    return statistic


def scale(
    state: State, x: Array, center: bool | float = True, scale: bool | float = True, ddof: float = 1
) -> Array:
    """Return (x - centre) / spread, as R's scale() does.

    TRUE takes the mean as the centre, and the root mean square about the centre as the spread.
    A number is used as it is, and FALSE skips that step.
    """
    if not state:
        known = _finite_values(x)
        # A constant's mean can miss it by rounding, which the spread would then magnify.
        mean = np.clip(known.mean(), known.min(), known.max())
        centre = mean if center is True else float(center)
        root_mean_square = np.sqrt(((known - centre) ** 2).sum() / (len(known) - ddof))
        spread = root_mean_square if scale is True else float(scale)
        state.update(centre=centre, spread=1.0 if spread == 0 else spread)
    return (x - state["centre"]) / state["spread"]


def poly(state: State, x: Array, degree: float = 1, raw: bool = False) -> Basis:
    """Return orthonormal polynomials of x, or with `raw` its plain powers.

    The three-term recurrence is n_(k+1) p_(k+1) = (x - a_k) p_k - n_k p_(k-1), with the centre
    a_k = sum(x p_k^2), and the norm n_(k+1) that gives p_(k+1) unit length.
    """
    degree = checked_count("degree", degree)
    if raw:
        return Basis(x[:, None] ** np.arange(1, degree + 1))
    if not state and len(np.unique(_finite_values(x))) <= degree:
        raise SvyCausalError("the degree must be below the number of distinct values.")

    def basis(known: Array) -> Array:
        size = state.setdefault("size", len(known))
        columns = [np.zeros_like(known), np.full_like(known, size**-0.5)]  # p_(-1) and p_0
        length = 0.0
        for k in range(degree):
            centre = state.setdefault(f"centre{k}", known @ columns[-1] ** 2)
            following = (known - centre) * columns[-1] - length * columns[-2]
            length = state.setdefault(f"length{k}", np.linalg.norm(following))
            columns.append(following / length)
        return np.column_stack(columns[2:])

    return _on_finite(x, basis)


def _refuse_tied_knots(knots: Array, x: Array, ends: tuple[float, float], degree: int) -> None:
    """Refuse default knots that tie, and suggest others.

    Quantiles of a heaped variable can fall on a boundary, or tie until the curve breaks.
    """
    values, ties = np.unique(knots, return_counts=True)
    heaps = values[np.isin(values, ends) | (ties > degree)]
    if not len(heaps):
        return
    distinct = np.unique(x)
    if len(distinct) < len(knots) + 2:
        raise SvyCausalError(_too_few_values(distinct))
    suggested = np.quantile(distinct, np.arange(1, len(knots) + 1) / (len(knots) + 1))
    low, high = ends
    smallest_gap = np.diff([low, *suggested, high]).min()
    digits = 3 - int(np.floor(np.log10(smallest_gap)))
    listed = ", ".join(level_label(round(float(knot), digits)) for knot in suggested)
    raise SvyCausalError(
        f"{np.mean(x == heaps[0]):.0%} of the values are {level_label(heaps[0])}, so the knots at "
        f"their quantiles tie. In place of df, give knots=c({listed}), which are quantiles of the "
        "distinct values."
    )


def _too_few_values(distinct: Array) -> str:
    """Return the message for a variable with fewer distinct values than its spline needs."""
    return (
        f"the variable has {counted(len(distinct), 'distinct value')}, too few for that many "
        "knots. Use factor() in place of the spline."
    )


def _bspline(
    state: State,
    x: Array,
    degree: int,
    interior_count: int,
    knots: Knots | None,
    bounds: list[float] | None,
) -> BSpline:
    """Return the function that evaluates every B-spline of this degree.

    By default the `bounds` are the range of x, and the `knots` are `interior_count` evenly spaced
    quantiles of the values within them.
    """
    from scipy.interpolate import BSpline

    if not state:
        known = _finite_values(x)
        low, high = (known.min(), known.max()) if bounds is None else sorted(bounds)
        if knots is None:
            inside = known[(known >= low) & (known <= high)]
            knots = np.quantile(inside, np.arange(1, interior_count + 1) / (interior_count + 1))
            _refuse_tied_knots(knots, inside, (low, high), degree)
        else:
            _refuse_many_columns(np.size(knots) + degree)
        knots = np.sort(np.atleast_1d(knots))
        if low == high or (knots <= low).any() or (knots >= high).any():
            raise SvyCausalError(
                f"its knots must lie inside the range of the data, {low:g} to {high:g}."
            )
        state["knots"] = np.r_[[low] * (degree + 1), knots, [high] * (degree + 1)]
    spline_count = len(state["knots"]) - degree - 1
    return BSpline(state["knots"], np.eye(spline_count), degree)


def bs(
    state: State,
    x: Array,
    df: float | None = None,
    knots: Knots | None = None,
    degree: float = 3,
    intercept: bool = False,
    Boundary_knots: list[float] | None = None,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Basis:
    """Return a B-spline basis. R's and patsy's names for the arguments both work."""
    degree = checked_count("degree", degree)
    first_column = 0 if intercept or include_intercept else 1
    least_df = degree + 1 - first_column  # the columns that there are without interior knots
    if lower_bound is not None or upper_bound is not None:
        low = _finite_values(x).min() if lower_bound is None else lower_bound
        high = _finite_values(x).max() if upper_bound is None else upper_bound
        Boundary_knots = [low, high]
    interior_count = 0 if df is None else checked_count("df", df, least_df) - least_df
    spline = _bspline(state, x, degree, interior_count, knots, Boundary_knots)
    return _on_finite(x, lambda known: spline(known)[:, first_column:])


def ns(
    state: State,
    x: Array,
    df: float | None = None,
    knots: Knots | None = None,
    intercept: bool = False,
    Boundary_knots: list[float] | None = None,
) -> Basis:
    """Return natural cubic splines: no curvature at the boundary knots, and straight beyond."""
    first_column = 0 if intercept else 1
    least_df = 2 - first_column  # the columns that there are without interior knots
    interior_count = 0 if df is None else checked_count("df", df, least_df) - least_df
    spline = _bspline(state, x, 3, interior_count, knots, Boundary_knots)
    ends = state["knots"][[0, -1]]
    curvature_at_ends = spline(ends, nu=2)[:, first_column:]
    orthogonal, _ = np.linalg.qr(curvature_at_ends.T, mode="complete")
    null_space = orthogonal[:, 2:]  # the combinations of B-splines with no curvature at either end

    def basis(known: Array) -> Array:
        inside = known.clip(*ends)
        extended = spline(inside) + spline(inside, nu=1) * (known - inside)[:, None]
        return extended[:, first_column:] @ null_space

    return _on_finite(x, basis)


def rcs(state: State, x: Array, parms: Knots = 5, knots: Knots | None = None) -> Basis:
    """Return Harrell's restricted cubic spline. `parms` is the count of knots, or the knots.

    With knots t_1, ..., t_K and c(t) = max(x - t, 0)^3 / (t_K - t_1)^2, the columns are x and,
    for j up to K - 2, c(t_j) + [c(t_K) (t_(K-1) - t_j) - c(t_(K-1)) (t_K - t_j)] / (t_K - t_(K-1)).
    """
    if not state:
        given: Any = parms if knots is None else knots  # the user's count or list
        if np.ndim(given):
            _refuse_many_columns(len(given))
        else:
            ordered = np.sort(_finite_values(x))
            given = _default_knots(ordered, checked_count("the count of knots", given, 3))
        state["knots"] = np.unique(given)
        if len(state["knots"]) < max(len(given), 3):
            raise SvyCausalError(
                "it needs three or more knots, all different, as in c(20, 40, 60)."
            )
    *earlier, next_to_last, last = state["knots"]

    def basis(known: Array) -> Array:
        def cube(knot: float) -> Array:
            return np.maximum(known - knot, 0) ** 3 / (last - earlier[0]) ** 2

        columns = [known]
        for knot in earlier:
            tail = cube(last) * (next_to_last - knot) - cube(next_to_last) * (last - knot)
            columns.append(cube(knot) + tail / (last - next_to_last))
        return np.column_stack(columns)

    return _on_finite(x, basis)


def _default_knots(ordered: Array, count: int) -> Array:
    """Return Harrell's quantiles of the sorted values as knots, unless a heap makes those tie.

    In a small sample, the outer knots are fifth from the ends.
    """
    if count == 3:
        tail_share = 0.1
    elif count < 7:
        tail_share = 0.05
    else:
        tail_share = 0.025
    shares = np.linspace(tail_share, 1 - tail_share, count)
    knots = np.quantile(ordered, shares)
    if 10 < len(ordered) < 100:
        knots[[0, -1]] = ordered[[4, -5]]
    if len(np.unique(knots)) == count:
        return knots
    distinct, sizes = np.unique(ordered, return_counts=True)
    if len(distinct) < count:
        raise SvyCausalError(_too_few_values(distinct))
    is_heap = sizes >= HEAP * len(ordered)
    if len(distinct) > count + 2 and not is_heap[1:-1].any():
        first = [distinct[1]] if is_heap[0] else []
        last = [distinct[-2]] if is_heap[-1] else []
        knots = _knots_beside_heaps(ordered, first, last, count, tail_share)
    return knots if len(np.unique(knots)) == count else np.quantile(distinct, shares)


def _knots_beside_heaps(
    ordered: Array, first: list[float], last: list[float], count: int, tail_share: float
) -> Array:
    """Place knots as Hmisc does: one next to each heaped end, and the rest beyond it.

    `first` and `last` hold the value next to that end, or nothing if the end is no heap.
    """
    low = first[0] if first else -np.inf
    high = last[0] if last else np.inf
    between = ordered[(ordered > low) & (ordered < high)]
    free_count = count - len(first) - len(last)
    lowest_share = tail_share if free_count > 2 else 0.5
    shares = np.linspace(lowest_share, 1 - tail_share, free_count)
    knots = np.array([*first, *np.quantile(between, shares), *last])
    if 10 < len(between) < 100:
        if not first:
            knots[0] = between[4]
        if not last:
            knots[-1] = between[-5]
    return knots


def _cubic(cyclic: bool) -> Callable[..., Basis]:
    """Make patsy's cc(), the cyclic cubic spline, or cr(), the natural one."""

    def spline(
        state: State,
        x: Array,
        df: float | None = None,
        knots: Knots | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: str | None = None,
    ) -> Basis:
        if knots is not None:
            _refuse_many_columns(np.size(knots) + 2)
        options = {
            "df": None if df is None else checked_count("df", df),
            "knots": knots,
            "lower_bound": lower_bound,
            "upper_bound": upper_bound,
            "constraints": constraints,
        }
        return _on_finite(
            x, lambda known: formulaic_bridge.cubic_spline(known, cyclic, state, **options)
        )

    return spline


def cut(
    state: State,
    x: Array,
    breaks: list[float] | float,
    labels: list[Scalar] | Literal[False] | None = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Factor | Array:
    """Group x into intervals, closed on the right by default. A value outside them is missing.

    `breaks` are the edges, or a count of equal intervals. labels=FALSE numbers them from 1.
    """
    if not state:
        state["edges"] = _checked_breaks(x, breaks)
    edges = state["edges"]
    if len(edges) < 2 or (np.diff(edges) == 0).any():
        raise SvyCausalError("it needs at least two breaks, all different.")
    count = len(edges) - 1
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest and right:
        codes[x == edges[0]] = 0
    elif include_lowest:
        codes[x == edges[-1]] = count - 1
    codes[codes >= count] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    levels = _interval_labels(edges, include_lowest, right) if labels is None else labels
    if len(set(levels)) != count:
        raise SvyCausalError(f"it needs {count} different labels, one for each interval.")
    return Factor(codes, tuple(levels))


def _checked_breaks(x: Array, breaks: list[float] | float) -> Array:
    """Return the breaks in order, or the edges of that many equal intervals over x."""
    if isinstance(breaks, list):
        return np.sort(breaks)
    known = _finite_values(x)
    low, high = known.min(), known.max()
    edges = np.linspace(low, high, checked_count("breaks", breaks, 2) + 1)
    margin = (high - low) / 1000  # as in R, so that both extremes fall inside
    edges[0] -= margin
    edges[-1] += margin
    return edges


def numbered_levels(count: int) -> tuple[str, ...]:
    """Return labels for intervals whose edges differ between imputations: "1 of 4" and so on."""
    return tuple(f"{number} of {count}" for number in range(1, count + 1))


def interval_edges(level: object) -> tuple[float, float] | None:
    """Return the edges of a level from R's or pandas' cut, such as (18, 65], or else None."""
    found = _INTERVAL.fullmatch(str(level))
    try:
        return (float(found[1]), float(found[2])) if found else None
    except ValueError:
        return None


def _interval_labels(edges: Array, include_lowest: bool, right: bool) -> list[str]:
    """Return R's labels for the intervals, such as (18,65]."""
    shown = [f"{edge:.6g}".replace("inf", "Inf") for edge in edges]
    template = "({},{}]" if right else "[{},{})"
    labels = [template.format(low, high) for low, high in itertools.pairwise(shown)]
    if include_lowest and right:
        labels[0] = "[" + labels[0][1:]
    elif include_lowest:
        labels[-1] = labels[-1][:-1] + "]"
    return labels


LEARNED: dict[str, Callable[..., Evaluated]] = {
    "scale": scale,
    "center": lambda state, x: scale(state, x, scale=False),
    "standardize": lambda state, x, center=True, rescale=True, ddof=0: scale(
        state, x, center, rescale, ddof
    ),
    "poly": poly,
    "bs": bs,
    "ns": ns,
    "rcs": rcs,
    "cr": _cubic(cyclic=False),
    "cc": _cubic(cyclic=True),
    "cut": cut,
    "mean": _statistic(lambda x: x.mean()),
    "median": _statistic(lambda x: np.median(x)),
    "sd": _statistic(lambda x: np.std(x, ddof=1)),
    "min": _statistic(lambda x: x.min()),
    "max": _statistic(lambda x: x.max()),
    "quantile": _statistic(lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.quantile(x, probs)),
}
