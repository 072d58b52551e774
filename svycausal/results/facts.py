"""The header's lines on a method, and how those of several fits become one."""

from __future__ import annotations

from collections.abc import Sequence

# A header's lines, each a list of clauses. Under "Variance" are the stages that it covers.
Facts = dict[str, list[str]]


class Varying(str):
    """A clause with numbers from one fit. Its `general` wording, if any, has none."""

    general: str

    def __new__(cls, text: str, general: str = "") -> Varying:
        clause = super().__new__(cls, text)
        clause.general = general
        return clause


def pooled_facts(by_imputation: Sequence[Facts]) -> Facts:
    """Keep each clause that every imputation has. Give the others in general words."""
    if len(by_imputation) == 1:
        return by_imputation[0]
    pooled: Facts = {}
    for key, lines in _lines_by_key(by_imputation).items():
        clauses = []
        for clause in _distinct_clauses(lines):
            if all(clause in line for line in lines):
                clauses.append(clause)
            elif general := _general(clause):
                clauses.append(Varying(_with_count(general, lines, "imputations"), general))
        pooled[key] = list(dict.fromkeys(clauses))
    return pooled


def stacked_facts(by_subgroup: Sequence[Facts]) -> Facts:
    """Keep what every subgroup says, and the general words of what varies between them."""
    stacked: Facts = {}
    for key, lines in _lines_by_key(by_subgroup).items():
        clauses = []
        for clause in _distinct_clauses(lines):
            if not isinstance(clause, Varying):
                if all(clause in line for line in lines):
                    clauses.append(clause)
            elif clause.general:
                clauses.append(_with_count(clause.general, lines, "subgroups"))
        stacked[key] = list(dict.fromkeys(clauses))
    return stacked


def common_facts(several: Sequence[Facts]) -> Facts:
    """Return the clauses on which several analyses agree."""
    return {
        key: [clause for clause in lines[0] if all(clause in line for line in lines)]
        for key, lines in _lines_by_key(several).items()
    }


def _lines_by_key(several: Sequence[Facts]) -> dict[str, list[list[str]]]:
    keys = dict.fromkeys(key for facts in several for key in facts)
    return {key: [facts.get(key, []) for facts in several] for key in keys}


def _distinct_clauses(lines: Sequence[list[str]]) -> list[str]:
    return list(dict.fromkeys(clause for line in lines for clause in line))


def _general(clause: str) -> str:
    return clause.general if isinstance(clause, Varying) else clause


def _with_count(general: str, lines: Sequence[list[str]], units: str) -> str:
    """Add in how many of the lines a clause stands, unless it is in all."""
    count = sum(general in map(_general, line) for line in lines)
    if count == len(lines):
        return general
    return f"{general} (in {count} of {len(lines)} {units})"
