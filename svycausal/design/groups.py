"""A design's subsets by level."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence, Sized
from typing import Any, Generic, TypeVar

from svycausal.design.columns import design_variables
from svycausal.design.imputations import Versions, share_equal_parts
from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError, listing, suggestion, warn
from svycausal.formula.cells import cross_classify
from svycausal.formula.evaluate import Evaluator

T = TypeVar("T")
Design = TypeVar("Design", bound=Sized)


def split_by_level(versions: Versions, by: str | Sequence[str]) -> dict[Hashable, Versions]:
    """Subset every version to each level of `by`. Leave out a level that some version lacks."""
    variables = design_variables("by", by, versions[0].data)
    if not variables:
        raise SvyCausalError("groupby needs a column name.")
    subsets: dict[Hashable, list[Survey]] = {}
    for survey in versions:
        rows = survey.active_rows
        evaluate = Evaluator(
            survey.data, rows, weights=survey.weights[rows], imputed=survey.imputed_columns
        )
        for cell in cross_classify({variable: evaluate(variable) for variable in variables}):
            subsets.setdefault(cell.key, []).append(survey.within(rows[cell.rows], cell.condition))
    rare_levels = [level for level, surveys in subsets.items() if len(surveys) < len(versions)]
    if rare_levels:
        warn(f"Some imputations have no row at {listing(rare_levels, 5)}, so it is left out.")
    return {
        level: share_equal_parts(surveys)
        for level, surveys in subsets.items()
        if level not in rare_levels
    }


class DesignGroups(Generic[Design]):
    """Subsets by level. Iterating gives ``(level, design)``, as pandas' ``groupby`` does."""

    def __init__(self, designs: Mapping[Any, Design], descriptions: Mapping[Any, str]) -> None:
        self._designs = designs
        self._descriptions = descriptions  # each subset's condition, for messages

    def apply(self, analysis: Callable[[Design], T]) -> dict[Any, T]:
        """Run `analysis` on each subset. `svy_table` sets the results side by side."""
        results = {}
        for level, design in self:
            try:
                results[level] = analysis(design)
            except SvyCausalError as error:
                raise SvyCausalError(f"Where {self._descriptions[level]}: {error}") from error
        return results

    def keys(self) -> list[Any]:
        return list(self._designs)

    def values(self) -> list[Design]:
        return list(self._designs.values())

    def items(self) -> list[tuple[Any, Design]]:
        return list(self)

    def __iter__(self) -> Iterator[tuple[Any, Design]]:
        return iter(self._designs.items())

    def __contains__(self, level: Any) -> bool:
        return level in self._designs

    def __getitem__(self, level: Any) -> Design:
        if level not in self._designs:
            raise SvyCausalError(f"No group is {level!r}. {suggestion(level, self._designs)}")
        return self._designs[level]

    def __len__(self) -> int:
        return len(self._designs)

    def __repr__(self) -> str:
        return "\n".join(f"{level}: {len(design):,} rows" for level, design in self)
