"""The columns of an imputation: what each holds, and the method that completes it."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from svycausal.design.chained import models
from svycausal.design.chained.scales import Scale, listed_scale
from svycausal.errors import SvyCausalError, choose, counted, listing, suggestion
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Variable, column_variable, spelt
from svycausal.formula.values import Factor, as_factor, is_missing
from svycausal.numerics.arrays import Array
from svycausal.numerics.mixed import Clusters

MethodName = Literal["pmm", "normal", "logit", "multinomial", "ordinal", "lda"]

BY_CHANCE = 1e-6
MOST_LEVELS = 200  # of a number that is treated as a factor
FEWEST_FOR_AN_IDENTIFIER = 200  # rows, beyond which close whole numbers would repeat
FEWEST_FOR_A_NAMED_IDENTIFIER = 20
_IDENTIFIER_NAME = re.compile(r"(?i)(^|[_.])(id|seqn|serial|serialno|caseid|pid|hhid)$")


class Method(NamedTuple):
    description: str
    model: Callable[[Array, Scale], models.Model]


METHODS = {
    "pmm": Method("predictive mean matching", models.MeanMatching),
    "normal": Method("normal regression", models.Normal),
    "logit": Method("logit", models.MultinomialLogit),
    "multinomial": Method("multinomial logit", models.MultinomialLogit),
    "ordinal": Method("ordered logit", models.OrderedLogit),
    "lda": Method("linear discriminant analysis", models.Discriminant),
}
_NAMES_IN_MICE = {"norm": "normal", "logreg": "logit", "polyreg": "multinomial", "polr": "ordinal"}


def answers_of(value: Array | Factor) -> Array:
    """Return a column's numbers, or a factor's codes."""
    return value.codes if isinstance(value, Factor) else value


@dataclass(frozen=True, eq=False)
class Item:
    """A column on the rows under study. Its `answers` are its numbers, or a factor's codes."""

    name: str
    value: Array | Factor
    method: str
    scale: Scale
    is_per_cluster: bool = False

    @property
    def answers(self) -> Array:
        return answers_of(self.value)

    @property
    def missing(self) -> Array:
        return is_missing(self.value)

    def describe(self) -> str:
        """Return the method's name in words, with any scale."""
        description = METHODS[self.method].description
        if self.scale.label and self.method in ("pmm", "normal"):
            description += f" on {self.scale.label}"
        return f"{description}, once for each cluster" if self.is_per_cluster else description

    def new_model(self, observed: Array, clusters: Clusters) -> models.Model:
        """Return a model, for one chain, of the answers in the `observed` rows."""
        answers = self.answers[observed]
        if self.is_per_cluster:
            observed_clusters = Clusters(clusters.codes[observed], clusters.size)
            return models.PerCluster(self._model_of, answers, observed_clusters)
        return self._model_of(answers)

    def _model_of(self, answers: Array) -> models.Model:
        if np.ptp(answers) == 0:
            return models.Unconditional(answers)
        return METHODS[self.method].model(answers, self.scale)

    def in_clusters(self, clusters: Array) -> Item:
        """Return the item, marked if it is the same throughout each cluster beyond chance."""
        answers = self.answers[~self.missing]
        _, first_rows, codes = np.unique(
            clusters[~self.missing], return_index=True, return_inverse=True
        )
        if not self.missing.any() or (answers != answers[first_rows][codes]).any():
            return self
        # The chance that each further row of a cluster would have its first row's answer
        _, levels, counts = np.unique(answers, return_inverse=True, return_counts=True)
        log_shares = np.log(counts[levels[first_rows]] / len(answers))
        log_chance = (np.bincount(codes) - 1) @ log_shares
        return replace(self, is_per_cluster=bool(log_chance < np.log(BY_CHANCE)))

    def within_limit(self, predictor_count: int) -> Item:
        """Return the item, with a quicker method if a multinomial logit would be too large."""
        if self.method != "multinomial":
            return self
        coef_count = (_level_count(self.value) - 1) * predictor_count
        return replace(self, method="lda") if coef_count > models.MOST_COEFFICIENTS else self


def checked_methods(method: object, names: Sequence[str]) -> dict[str, str]:
    """Return the user's `method=` as a method for each column that it names."""
    if method is None:
        return {}
    if not isinstance(method, Mapping):
        example = method if isinstance(method, str) else "normal"
        raise SvyCausalError(
            f"method= names a method for each column, as in method={{{names[0]!r}: {example!r}}}."
        )
    refuse_unlisted("method", method, names)
    return {
        name: choose("method", _NAMES_IN_MICE.get(str(given), given), list(METHODS))
        for name, given in method.items()
    }


def refuse_unlisted(option: str, given: Mapping[str, object], names: Sequence[str]) -> None:
    """Refuse an option that names a column which the formula lacks."""
    for name in given:
        if name not in names:
            raise SvyCausalError(
                f"{option}= names {name!r}, which is no column of the formula. "
                f"{suggestion(name, names)}"
            )


def read_item(
    name: str, variables: Sequence[Variable], method: str | None, evaluate: Evaluator
) -> Item:
    """Read a column, and choose or check its method. `variables` are made of it alone."""
    value = evaluate(column_variable(name))
    assert isinstance(value, np.ndarray | Factor)
    if is_missing(value).all():
        raise SvyCausalError(
            f"{name} is missing in every row, so it has no donors. Drop it from the formula."
        )
    _refuse_free_text(name, value)
    listed = _listed_factor(value, variables, evaluate)
    if listed is not None and listed.ordered:
        value, listed = _in_listed_order(value, listed)
    if method is None:
        method = _usual_method(value, listed)
    else:
        _check_method(name, value, method)
        if method == "normal" and listed is not None:
            raise SvyCausalError(
                f"{name} is a factor, and 'normal' is for numbers. Leave it out of method=."
            )
    if isinstance(value, Factor):
        return Item(name, value, method, Scale())
    scale = listed_scale(value, variables, evaluate, draws_new_values=method == "normal")
    return Item(name, value, method, scale)


def _level_count(value: Array | Factor) -> int:
    return len(as_factor(value).used())


def _listed_factor(
    value: Array | Factor, variables: Sequence[Variable], evaluate: Evaluator
) -> Factor | None:
    """Return the column as a factor, if the formula or the data makes it one. cut(x) does not."""
    for variable in variables:
        listed = evaluate(variable)
        if isinstance(listed, Factor) and len(listed.used()) == _level_count(value):
            return listed
    return value if isinstance(value, Factor) else None


def _in_listed_order(value: Array | Factor, listed: Factor) -> tuple[Array | Factor, Factor]:
    """Give a column the order of ordered(x, levels=...). Numbers out of order become unordered."""
    factor = as_factor(value)
    is_known = factor.codes >= 0
    ranks = np.full(len(factor.levels), len(listed.levels))
    ranks[factor.codes[is_known]] = listed.codes[is_known]
    if isinstance(value, Factor):
        levels = [value.levels[code] for code in np.argsort(ranks, kind="stable")]
        return replace(value.with_levels(levels), ordered=True), listed
    is_monotone = len(set(np.sign(np.diff(ranks)))) <= 1
    return value, replace(listed, ordered=is_monotone)


def _usual_method(value: Array | Factor, listed: Factor | None) -> str:
    if _level_count(value) <= 2:
        return "logit"
    if listed is None:
        return "pmm"
    return "ordinal" if listed.ordered else "multinomial"


def _check_method(name: str, value: Array | Factor, method: str) -> None:
    """Refuse a method that does not suit the column."""
    count = _level_count(value)
    if method == "logit" and count > 2:
        raise SvyCausalError(
            f"{name} has {count:,} values, and 'logit' is for two. Leave it out of method=."
        )
    if method in ("multinomial", "ordinal", "lda") and count > MOST_LEVELS:
        raise SvyCausalError(
            f"{name} has {count:,} values, over the limit of {MOST_LEVELS} for {method!r}. Leave "
            "it out of method=."
        )
    if not isinstance(value, Factor):
        return
    is_in_order = value.declared if method == "ordinal" else value.ordered
    if method in ("ordinal", "pmm") and count > 2 and not is_in_order:
        levels = ", ".join(repr(value.labels[code]) for code in value.used()[:12])
        raise SvyCausalError(
            f"{method!r} needs ordered levels, and {name} has no order. In the formula write "
            f"ordered({spelt(column_variable(name))}, levels = c({levels})), with the levels in "
            "their order."
        )


def _refuse_free_text(name: str, value: Array | Factor) -> None:
    """Refuse text in which most rows have a value of their own."""
    if not isinstance(value, Factor) or value.mostly_numbers() or value.holds_dates:
        return
    count = len(value.used())
    answered = np.count_nonzero(value.codes >= 0)
    if count > max(20, answered / 2):
        examples = listing(repr(value.labels[code][:30]) for code in value.used()[:2])
        raise SvyCausalError(
            f"{name} has {count:,} different values in {counted(answered, 'row')}, such as "
            f"{examples}, like an identifier or free text. Drop it from the formula, or group its "
            "values."
        )


def is_identifier(name: str, value: Array | Factor) -> bool:
    """Tell whether a whole column numbers its rows: distinct whole numbers, close together.

    Under a name such as "id", they need not be close.
    """
    if isinstance(value, Factor):
        return False
    known = value[~np.isnan(value)]
    if len(known) < FEWEST_FOR_A_NAMED_IDENTIFIER or (known != np.floor(known)).any():
        return False
    is_close = len(known) >= FEWEST_FOR_AN_IDENTIFIER and np.ptp(known) < 10 * len(known)
    return bool(is_close or _IDENTIFIER_NAME.search(name)) and len(np.unique(known)) == len(known)
