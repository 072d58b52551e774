"""Blocks: the terms that a decomposition reports together."""

from collections.abc import Mapping, Sequence

import numpy as np

from svycausal.errors import SvyCausalError, suggestion
from svycausal.formula.model import INTERCEPT
from svycausal.formula.terms import Terms, term_label

Blocks = Mapping[str, str | Sequence[str]]


def assign_blocks(terms: Terms, blocks: Blocks | None) -> dict[str, str]:
    """Return each term's block, in the formula's order. A term in no block is a block itself."""
    if blocks is not None and not isinstance(blocks, Mapping):
        raise SvyCausalError("blocks= must be like {'Education': ['educ', 'major']}.")
    block_of: dict[str, str] = {}
    for block, members in (blocks or {}).items():
        names = members if np.ndim(members) else [members]
        for name in names:
            for label in _terms_named(terms, str(name)):
                if label in block_of and block_of[label] != str(block):
                    raise SvyCausalError(
                        f"{label} is in two blocks, {block_of[label]} and {block}. Keep one."
                    )
                block_of[label] = str(block)
    for block in set(block_of.values()):
        if block == INTERCEPT or (block in terms.labels and block not in block_of):
            raise SvyCausalError(f"The block {block} has the name of a term outside it. Rename it.")
    return {label: block_of.get(label, label) for label in terms.labels}


def _terms_named(terms: Terms, name: str) -> list[str]:
    """Return the term with this label or, failing that, those made of this column alone."""
    wanted = _variables_in(name)
    with_label = []
    of_column = []
    for term in terms.terms:
        label = term_label(term)
        if _variables_in(label) == wanted:
            with_label.append(label)
        if {column for variable in term for column in variable.columns} == {name}:
            of_column.append(label)
    if not with_label and not of_column:
        raise SvyCausalError(
            f"blocks= names {name!r}, which is no term. {suggestion(name, terms.labels)}"
        )
    return with_label or of_column


def _variables_in(label: str) -> set[str]:
    """Split a term's label at its colons, so that ``a:b`` and ``b : a`` are the same term."""
    return set(label.replace(" ", "").split(":"))
