"""One chain: each incomplete column is drawn in turn, given the present values of the others."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from svycausal.design.chained.items import answers_of
from svycausal.design.chained.models import Draw, Rows, Unconditional
from svycausal.design.chained.plan import Group, Plan, Step
from svycausal.design.chained.predictors import Predictors
from svycausal.formula.values import Factor, is_missing
from svycausal.numerics.arrays import Array, combine_codes

TRIES = 40  # of a filter's model, to agree with the items behind it; then as many without it


class Completion(NamedTuple):
    """One column's imputed answers, and their positions among the rows under study.

    `means` has a row for each pass: the imputed numbers' mean, or the share at each level.
    """

    positions: Array
    answers: Array
    means: Array


def run_chain(plan: Plan, iterations: int, rng: np.random.Generator) -> dict[str, Completion]:
    """Start the chain in every group, make `iterations` passes, and return the last."""
    chains = [_Chain(group, plan.predictors, rng) for group in plan.groups]
    means: dict[str, list[Array]] = {item.name: [] for item in plan.incomplete}
    has_memory = any(chain.has_memory for chain in chains)
    for number in range(1 + iterations if has_memory else 1):
        for chain in chains:
            chain.make_pass(is_first=number == 0)
        for name, by_pass in means.items():
            answers = np.concatenate([chain.imputed(name).answers for chain in chains])
            by_pass.append(_means(plan.items[name].value, answers))
    completions = {}
    for name, by_pass in means.items():
        positions, answers = map(np.concatenate, zip(*(chain.imputed(name) for chain in chains)))
        completions[name] = Completion(positions, answers, np.array(by_pass))
    return completions


def _means(column: Array | Factor, answers: Array) -> Array:
    """Return the mean of some numbers, or each level's share of a factor's codes."""
    if isinstance(column, Factor):
        totals = np.bincount(answers, minlength=len(column.levels))
    else:
        totals = answers.sum(keepdims=True)
    return totals / len(answers) if len(answers) else np.full(len(totals), np.nan)


class _Imputed(NamedTuple):
    positions: Array
    answers: Array


class _Chain:
    """The present values of one group's columns, and the predictors that are derived from them."""

    def __init__(self, group: Group, predictors: Predictors, rng: np.random.Generator) -> None:
        self.group = group
        self.predictors = predictors
        self.rng = rng
        self.x = group.x.copy()
        self.steps = {step.item.name: step for step in group.steps}
        second_steps = [step.given_answers for step in group.steps if step.given_answers]
        self.models = {
            step: step.new_model(group.clusters) for step in (*group.steps, *second_steps)
        }
        self.values = dict(group.values)
        for name, step in self.steps.items():
            value = step.item.value
            answers = step.item.answers.copy()
            self.values[name] = (
                replace(value, codes=answers) if isinstance(value, Factor) else answers
            )

    @property
    def has_memory(self) -> bool:
        """Whether a pass depends on the last: through other columns, or a logit's clusters."""
        steps = self.group.steps
        has_logit = any(step.item.method not in ("pmm", "normal") for step in steps)
        return len(steps) > 1 or (has_logit and self.group.clusters.size > 1)

    def imputed(self, name: str) -> _Imputed:
        """Return the column's imputed answers, at their positions among the rows under study."""
        gaps = self.steps[name].gaps if name in self.steps else np.zeros(0, dtype=np.intp)
        filled = gaps[~is_missing(self.values[name])[gaps]]
        return _Imputed(self.group.positions[filled], self._answers(name)[filled])

    def make_pass(self, *, is_first: bool) -> None:
        """Impute each column once.

        The first pass predicts only from the columns that are complete by then. That starts the
        chain nearer its end than random values would.
        """
        unfilled = set(self.steps) if is_first else set()
        for name in self.steps if is_first else self.group.later_order:
            if name in self.steps:
                self._impute(self.steps[name], unfilled)
                unfilled.discard(name)

    def _answers(self, name: str) -> Array:
        return answers_of(self.values[name])

    def _impute(self, step: Step, unfilled: Collection[str]) -> None:
        """Draw one column where it was asked, and derive its terms again."""
        name = step.item.name
        answers = self._answers(name)
        answers[step.gaps] = step.item.answers[step.gaps]  # missing again
        recipients = step.gaps
        if step.condition is not None:
            evaluate = self.predictors.evaluator(self.values, recipients)
            recipients = recipients[evaluate.condition(step.condition) == 1]
        if len(recipients):
            everyone = self._rows(step, step.predictors, unfilled)
            draw = self.models[step].fit(everyone.take(step.donors), self.rng)
            rows = everyone.take(recipients)
            answers[recipients] = draw(rows)
            if step.follow_ups:
                self._agree_with_follow_ups(step, draw, rows, recipients)
            if step.given_answers:
                self._impute_given_answers(step, step.given_answers, recipients, unfilled)
        self.predictors.derive(self.x, self.values, step.gaps, self.predictors.made_from([name]))

    def _rows(self, step: Step, predictors: Array, unfilled: Collection[str]) -> Rows:
        """Return all the rows with these predictors, which are zero if made from the `unfilled`."""
        is_unfilled = self.predictors.mask(self.predictors.made_from(unfilled))
        x = self.x[predictors]
        x[is_unfilled[predictors]] = 0
        dummies = self.x[step.cells & ~is_unfilled]
        cells = None
        if len(dummies):
            cells, _ = combine_codes([(dummy > dummy.min()).astype(np.intp) for dummy in dummies])
        return Rows(x.T, self.group.clusters, cells=cells)

    def _impute_given_answers(
        self, step: Step, second: Step, asked: Array, unfilled: Collection[str]
    ) -> None:
        """Draw a filter again where an item behind it was answered, now from that answer too.

        A new draw that would skip the item is not taken.
        """
        recipients = np.intersect1d(second.gaps, asked)
        everyone = self._rows(second, second.predictors, unfilled)
        # The items enter as they were observed, since their imputed values follow the filter.
        is_behind = second.predictors & ~step.predictors
        everyone.x[:, is_behind[second.predictors]] = self.group.x[is_behind].T
        draw = self.models[second].fit(everyone.take(second.donors), self.rng)
        if not len(recipients):
            return
        answers = self._answers(step.item.name)
        earlier = answers[recipients]
        answers[recipients] = draw(everyone.take(recipients))
        evaluate = self.predictors.evaluator(self.values, recipients)
        contradicts = np.zeros(len(recipients), dtype=bool)
        for item in step.follow_ups:
            contradicts |= item.answered[recipients] & (evaluate.condition(item.condition) == 0)
        answers[recipients[contradicts]] = earlier[contradicts]

    def _agree_with_follow_ups(self, step: Step, draw: Draw, rows: Rows, recipients: Array) -> None:
        """Draw a filter again, by rejection, given which of the items behind it were answered.

        Whoever answered one was asked it. If that is a share q of those who were asked, then for
        anyone else the odds of having been asked fall by the factor 1 - q.
        """
        answers = self._answers(step.item.name)
        answered = np.array([item.answered[recipients] for item in step.follow_ups])
        has_answer = np.asarray(answered.any(axis=0))
        if not has_answer.any():
            return

        def conditions(pending: Array) -> Array:
            evaluate = self.predictors.evaluator(self.values, recipients[pending])
            return np.array([evaluate.condition(item.condition) for item in step.follow_ups])

        pending = np.arange(len(recipients))
        asked_count = np.count_nonzero((conditions(pending) == 1).any(axis=0))
        answered_share = has_answer.sum() / max(asked_count, 1)
        for attempt in range(2 * TRIES):
            asked = conditions(pending)
            contradicts = (answered[:, pending] & (asked == 0)).any(axis=0)
            is_silent = ~has_answer[pending] & (asked == 1).any(axis=0)
            is_unlikely = is_silent & (self.rng.random(len(pending)) < answered_share)
            pending = pending[contradicts | (is_unlikely & (attempt < TRIES))]
            if not len(pending):
                return
            if attempt == TRIES:
                draw = Unconditional(step.item.answers[step.donors]).fit(rows, self.rng)
            answers[recipients[pending]] = draw(rows.take(pending))
