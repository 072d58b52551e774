"""The one module that touches formulaic: contrasts and cubic splines."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from svycausal.numerics.arrays import Array

CONTRASTS = {
    "Treatment": "treatment", "Sum": "sum", "Helmert": "helmert", "Poly": "poly", "Diff": "diff",
}  # fmt: skip


def contrast_matrix(kind: str, levels: Sequence[str]) -> tuple[Array, list[str]]:
    """Return a levels x (levels - 1) coding, and its columns' labels."""
    from formulaic.transforms.contrasts import ContrastsRegistry

    coding = getattr(ContrastsRegistry, kind)().get_coding_matrix(list(levels), reduced_rank=True)
    return coding.to_numpy(dtype=float), [f"{kind}.{str(name).lstrip('.')}" for name in coding]


def cubic_spline(x: Array, cyclic: bool, state: dict[str, Any], **options: object) -> Array:
    """Return a cyclic or natural cubic spline's basis. formulaic keeps its knots in `state`."""
    from formulaic.transforms import cyclic_cubic_spline, natural_cubic_spline

    transform = cyclic_cubic_spline if cyclic else natural_cubic_spline
    return np.column_stack(list(transform(x, _state=state, **options).values()))
