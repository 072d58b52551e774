"""A design's subsets by level."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from svycausal.errors import SvyCausalError, suggestion

if TYPE_CHECKING:
    from svycausal.design.design import SurveyDesign

T = TypeVar("T")


class DesignGroups:
    """Subsets by level. Iterating gives ``(level, design)``, as pandas' ``groupby`` does."""

    def __init__(self, designs: dict[Any, SurveyDesign]) -> None:
        self._designs = designs

    def apply(self, analysis: Callable[[SurveyDesign], T]) -> dict[Any, T]:
        """Run `analysis` on each subset. `svy_table` sets the results side by side."""
        results = {}
        for level, design in self:
            try:
                results[level] = analysis(design)
            except SvyCausalError as error:
                raise SvyCausalError(f"Where {design._survey.subsets[-1]}: {error}") from error
        return results

    def keys(self) -> list[Any]:
        return list(self._designs)

    def values(self) -> list[SurveyDesign]:
        return list(self._designs.values())

    def items(self) -> list[tuple[Any, SurveyDesign]]:
        return list(self)

    def __iter__(self) -> Iterator[tuple[Any, SurveyDesign]]:
        return iter(self._designs.items())

    def __contains__(self, level: Any) -> bool:
        return level in self._designs

    def __getitem__(self, level: Any) -> SurveyDesign:
        if level not in self._designs:
            raise SvyCausalError(f"No group is {level!r}. {suggestion(level, self._designs)}")
        return self._designs[level]

    def __len__(self) -> int:
        return len(self._designs)

    def __repr__(self) -> str:
        return "\n".join(f"{level}: {len(design):,} rows" for level, design in self)
