"""The one module that touches formulaic: term algebra, contrasts and cubic splines."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array

CONTRASTS = {
    "Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Poly": "poly", "Diff": "diff",
}  # fmt: skip


@lru_cache(maxsize=256)
def expand(algebra: str) -> tuple[bool, tuple[tuple[int, ...], ...]]:
    """Expand a formula over the names v0, v1, ...: whether it has an intercept, and its terms."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = [[factor.expr for factor in term.factors] for term in Formula(algebra)]
        numbered = [
            tuple(sorted(int(name[1:]) for name in term)) for term in terms if term != ["1"]
        ]
    except (FormulaicError, ValueError, TypeError, RecursionError) as error:
        raise SvyCausalError("its terms and operators do not fit together.") from error
    return ["1"] in terms, tuple(numbered)


def contrast_matrix(kind: str, levels: Sequence[str]) -> tuple[Array, list[str]]:
    """A levels x (levels - 1) coding, and its columns' labels."""
    from formulaic.transforms.contrasts import ContrastsRegistry

    coding = getattr(ContrastsRegistry, kind)().get_coding_matrix(list(levels), reduced_rank=True)
    return coding.to_numpy(dtype=float), [f"{kind}.{str(name).lstrip('.')}" for name in coding]


def cubic_spline(x: Array, cyclic: bool, state: dict[str, Any], **options: Any) -> Array:
    from formulaic.transforms import cyclic_cubic_spline, natural_cubic_spline

    transform = cyclic_cubic_spline if cyclic else natural_cubic_spline
    return np.column_stack(list(transform(x, _state=state, **options).values()))
