"""Formula functions that learn from a column: centring, polynomials, splines and bins.

Each takes `state` first. It is empty on the first call, and on later calls holds what was
learnt, so that `predict` transforms new data in the same way. Missing values are skipped.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from svycausal.errors import SvyCausalError, counted
from svycausal.formula import formulaic_bridge
from svycausal.formula.values import Basis, Factor, level_label
from svycausal.numerics.arrays import Array

MAX_BASIS = 100
HEAP = 0.05  # a value with this share of the rows is a heap, for placing knots

State = dict[str, Any]


def _known(x: Array) -> Array:
    known = x[np.isfinite(x)]
    if not len(known):
        raise SvyCausalError("every value is missing.")
    return known


def _size(name: str, value: Any, least: int = 1) -> int:
    if value != int(value) or not least <= value <= MAX_BASIS:
        raise SvyCausalError(f"{name} must be a whole number from {least} to {MAX_BASIS}.")
    return int(value)


def _refuse_many_columns(count: int) -> None:
    if count > MAX_BASIS:
        raise SvyCausalError(f"its knots make more than the limit of {MAX_BASIS} columns.")


def _on_finite(x: Array, basis: Callable[[Array], Array]) -> Basis:
    """Rows that are missing or infinite stay so."""
    finite = np.isfinite(x)
    values = basis(x[finite])
    columns = np.repeat(x[:, None], values.shape[1], axis=1)
    columns[finite] = values
    return Basis(columns)


def _statistic(function: Callable[..., Any]) -> Callable[..., Any]:
    def statistic(state: State, x: Array, *args: Any, na_rm: Any = True, **options: Any) -> Any:
        if not state:
            state["value"] = np.asarray(function(_known(x), *args, **options)).tolist()
        return state["value"]

    return statistic


def scale(state: State, x: Array, center: Any = True, scale: Any = True, ddof: float = 1) -> Array:
    if not state:
        known = _known(x)
        centre = known.mean() if center is True else float(center)
        spread = np.sqrt(((known - centre) ** 2).sum() / (len(known) - ddof))
        state.update(centre=centre, spread=(spread if scale is True else float(scale)) or 1.0)
    return (x - state["centre"]) / state["spread"]


def poly(state: State, x: Array, degree: float = 1, raw: Any = False) -> Basis:
    """Orthonormal polynomials by the three-term recurrence, or plain powers."""
    degree = _size("degree", degree)
    if raw:
        return Basis(x[:, None] ** np.arange(1, degree + 1))
    if not state and len(np.unique(_known(x))) <= degree:
        raise SvyCausalError("the degree must be below the number of distinct values.")

    def basis(known: Array) -> Array:
        size = state.setdefault("size", len(known))
        columns, length = [np.zeros_like(known), np.full_like(known, size**-0.5)], 0.0
        for k in range(degree):
            centre = state.setdefault(f"centre{k}", known @ columns[-1] ** 2)
            following = (known - centre) * columns[-1] - length * columns[-2]
            length = state.setdefault(f"length{k}", np.linalg.norm(following))
            columns.append(following / length)
        return np.column_stack(columns[2:])

    return _on_finite(x, basis)


def _refuse_tied_knots(knots: Array, x: Array, ends: tuple[float, float], degree: int) -> None:
    """Quantiles of a heaped variable can fall on a boundary, or tie until the curve breaks."""
    values, ties = np.unique(knots, return_counts=True)
    heaps = values[np.isin(values, ends) | (ties > degree)]
    if not len(heaps):
        return
    distinct = np.unique(x)
    if len(distinct) < len(knots) + 2:
        raise SvyCausalError(_too_few_values(distinct))
    spread = np.quantile(distinct, np.arange(1, len(knots) + 1) / (len(knots) + 1))
    digits = 3 - int(np.floor(np.log10(np.diff([ends[0], *spread, ends[1]]).min())))
    listed = ", ".join(level_label(round(float(knot), digits)) for knot in spread)
    raise SvyCausalError(
        f"{np.mean(x == heaps[0]):.0%} of the values are {level_label(heaps[0])}, so the knots at "
        f"their quantiles tie. In place of df, give knots=c({listed}), which are quantiles of the "
        "distinct values."
    )


def _too_few_values(distinct: Array) -> str:
    return (
        f"the variable has {counted(len(distinct), 'distinct value')}, too few for that many "
        "knots. Use factor() in place of the spline."
    )


def _bspline(state: State, x: Array, degree: int, interior: int, knots: Any, bounds: Any) -> Any:
    from scipy.interpolate import BSpline

    if not state:
        known = _known(x)
        low, high = (known.min(), known.max()) if bounds is None else sorted(bounds)
        if knots is None:
            inside = known[(known >= low) & (known <= high)]
            knots = np.quantile(inside, np.arange(1, interior + 1) / (interior + 1))
            _refuse_tied_knots(knots, inside, (low, high), degree)
        else:
            _refuse_many_columns(np.size(knots) + degree)
        knots = np.sort(np.atleast_1d(knots))
        if low == high or (knots <= low).any() or (knots >= high).any():
            raise SvyCausalError(
                f"its knots must lie inside the range of the data, {low:g} to {high:g}."
            )
        state["knots"] = np.r_[[low] * (degree + 1), knots, [high] * (degree + 1)]
    return BSpline(state["knots"], np.eye(len(state["knots"]) - degree - 1), degree)


def bs(
    state: State,
    x: Array,
    df: float | None = None,
    knots: Any = None,
    degree: float = 3,
    intercept: Any = False,
    Boundary_knots: Any = None,
    include_intercept: Any = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Basis:
    """B-splines. R's and patsy's names for the arguments both work."""
    degree, first = _size("degree", degree), 0 if intercept or include_intercept else 1
    least = degree + 1 - first
    if lower_bound is not None or upper_bound is not None:
        low = _known(x).min() if lower_bound is None else lower_bound
        Boundary_knots = [low, _known(x).max() if upper_bound is None else upper_bound]
    interior = 0 if df is None else _size("df", df, least) - least
    spline = _bspline(state, x, degree, interior, knots, Boundary_knots)
    return _on_finite(x, lambda known: spline(known)[:, first:])


def ns(
    state: State,
    x: Array,
    df: float | None = None,
    knots: Any = None,
    intercept: Any = False,
    Boundary_knots: Any = None,
) -> Basis:
    """Natural cubic splines: no curvature at the boundary knots, and straight beyond them."""
    first = 0 if intercept else 1
    interior = 0 if df is None else _size("df", df, 2 - first) - 2 + first
    spline = _bspline(state, x, 3, interior, knots, Boundary_knots)
    ends = state["knots"][[0, -1]]
    free = np.linalg.qr(spline(ends, nu=2)[:, first:].T, mode="complete")[0][:, 2:]

    def basis(known: Array) -> Array:
        inside = known.clip(*ends)
        extended = spline(inside) + spline(inside, nu=1) * (known - inside)[:, None]
        return extended[:, first:] @ free

    return _on_finite(x, basis)


def rcs(state: State, x: Array, parms: Any = 5, knots: Any = None) -> Basis:
    """Harrell's restricted cubic spline. `parms` is the count of knots, or the knots themselves."""
    if not state:
        given = parms if knots is None else knots
        if np.ndim(given):
            _refuse_many_columns(len(given))
        else:
            given = _default_knots(np.sort(_known(x)), _size("the count of knots", given, 3))
        state["knots"] = np.unique(given)
        if len(state["knots"]) < max(len(given), 3):
            raise SvyCausalError(
                "it needs three or more knots, all different, as in c(20, 40, 60)."
            )
    *inner, before, last = state["knots"]

    def basis(known: Array) -> Array:
        def cube(knot: float) -> Array:
            return np.maximum(known - knot, 0) ** 3 / (last - inner[0]) ** 2

        bends = (
            cube(k) + (cube(last) * (before - k) - cube(before) * (last - k)) / (last - before)
            for k in inner
        )
        return np.column_stack([known, *bends])

    return _on_finite(x, basis)


def _default_knots(ordered: Array, count: int) -> Array:
    """The knots are Harrell's quantiles, unless a heap makes those tie.

    In a small sample, the outer knots are fifth from the ends.
    """
    outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    shares = np.linspace(outer, 1 - outer, count)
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
        knots = _knots_beside_heaps(ordered, first, last, count, outer)
    return knots if len(np.unique(knots)) == count else np.quantile(distinct, shares)


def _knots_beside_heaps(
    ordered: Array, first: list[float], last: list[float], count: int, outer: float
) -> Array:
    """As in Hmisc, the value next to a heaped end is a knot, and the rest lie beyond it."""
    rest = ordered[(ordered > max(first, default=-np.inf)) & (ordered < min(last, default=np.inf))]
    free = count - len(first) - len(last)
    shares = np.linspace(outer if free > 2 else 0.5, 1 - outer, free)
    knots = np.array([*first, *np.quantile(rest, shares), *last])
    if 10 < len(rest) < 100:
        knots[[0, -1]] = first[0] if first else rest[4], last[0] if last else rest[-5]
    return knots


def _cubic(cyclic: bool) -> Callable[..., Basis]:
    def spline(
        state: State,
        x: Array,
        df: float | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: str | None = None,
    ) -> Basis:
        _refuse_many_columns(np.size(knots) + 2)
        options = {
            "df": None if df is None else _size("df", df),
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
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
) -> Factor | Array:
    """Intervals, closed on the right by default. A value outside them all is missing."""
    if not state:
        if isinstance(breaks, list):
            state["edges"] = np.sort(breaks)
        else:
            low, high = _known(x).min(), _known(x).max()
            state["edges"] = np.linspace(low, high, _size("breaks", breaks, 2) + 1)
            state["edges"][[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    edges = state["edges"]
    if len(edges) < 2 or (np.diff(edges) == 0).any():
        raise SvyCausalError("it needs at least two breaks, all different.")
    count = len(edges) - 1
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else count - 1
    codes[codes >= count] = -1
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        shown = [f"{edge:.6g}".replace("inf", "Inf") for edge in edges]
        labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(shown)]
        if include_lowest and right:
            labels[0] = "[" + labels[0][1:]
        elif include_lowest:
            labels[-1] = labels[-1][:-1] + "]"
    if len(set(labels)) != count:
        raise SvyCausalError(f"it needs {count} different labels, one for each interval.")
    return Factor(codes, tuple(labels))


LEARNED: dict[str, Callable[..., Any]] = {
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
