"""How balance is pooled over imputations and stacked over subgroups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from svycausal.effects.balance.table import Balance, pooled_balance
from svycausal.results.result import Result, Rule
from svycausal.results.rules import stack_frames
from svycausal.results.split import Split


def _pool(versions: Sequence[Balance], result: Result) -> Balance:
    return pooled_balance(versions)


def _stack(parts: Mapping[str, Balance], split: Split) -> Balance:
    return replace(
        next(iter(parts.values())),
        _frame=stack_frames({label: part._frame for label, part in parts.items()}, split),
        _sizes=stack_frames({label: part._sizes for label, part in parts.items()}, split),
        _split=split,
        _parts=parts,
    )


BALANCE = Rule(pool=_pool, stack=_stack)
