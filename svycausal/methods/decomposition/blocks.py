"""Blocks: the terms that a decomposition reports together."""

from collections.abc import Mapping, Sequence

import numpy as np

from svycausal.errors import SvyCausalError, suggestion
from svycausal.formula.model import INTERCEPT
from svycausal.formula.terms import Terms, term_label

Blocks = Mapping[str, str | Sequence[str]]


def assign_blocks(terms: Terms, blocks: Blocks | None) -> dict[str, str]:
    """Each term's block, in the formula's order."""
    if blocks is not None and not isinstance(blocks, Mapping):
        raise SvyCausalError("blocks= must be like {'Education': ['educ', 'major']}.")
    chosen: dict[str, str] = {}
    for block, members in (blocks or {}).items():
        for member in members if np.ndim(members) else [members]:
            for label in _terms_named(terms, str(member)):
                if chosen.setdefault(label, str(block)) != str(block):
                    raise SvyCausalError(
                        f"{label} is in two blocks, {chosen[label]} and {block}. Keep one."
                    )
    for block in set(chosen.values()):
        if block == INTERCEPT or (block in terms.labels and block not in chosen):
            raise SvyCausalError(f"The block {block} has the name of a term outside it. Rename it.")
    return {label: chosen.get(label, label) for label in terms.labels}


def _terms_named(terms: Terms, name: str) -> list[str]:
    """The term with this label or, failing that, those made of this column alone."""
    parts = set(name.replace(" ", "").split(":"))
    exact = [t for t in terms.terms if set(term_label(t).replace(" ", "").split(":")) == parts]
    made_of = [t for t in terms.terms if {c for variable in t for c in variable.columns} == {name}]
    if not exact and not made_of:
        raise SvyCausalError(
            f"blocks= names {name!r}, which is no term. {suggestion(name, terms.labels)}"
        )
    return [term_label(term) for term in exact or made_of]
