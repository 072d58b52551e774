"""Scores and outcome models from scikit-learn, cross-fitted in folds of whole PSUs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from svycausal.design.ordering import canonical_order
from svycausal.design.sample import Sample
from svycausal.effects.outcome_models import Prediction
from svycausal.effects.scores import PropensityScore
from svycausal.errors import SvyCausalError, choose, counted, import_extra, note, whole_number
from svycausal.formula.model import INTERCEPT, Columns
from svycausal.formula.outcomes import Outcome
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import parse_expression
from svycausal.numerics.arrays import Array, combine_codes, renumber
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.multinomial import fit_multinomial
from svycausal.parallel import repeat

Preset = Literal["boosting", "forest"]

LEAST_SCORE = 0.01  # or a tenth of the smallest group's share, if that is less
MAX_FOLDS = 100


@dataclass(frozen=True, kw_only=True)
class CrossFitting:
    """Each row is predicted by a model that never saw its fold. `folds` is a count or a column."""

    classifier: Any
    regressor: Any
    preset: Preset | None
    folds: int | Variable
    seed: int

    @classmethod
    def checked(
        cls, learners: object, folds: object, seed: object, columns: list[str]
    ) -> CrossFitting:
        import_extra("sklearn", "learners", "scikit-learn")
        preset: Preset | None = None
        seed = whole_number("seed", seed, 0)
        if isinstance(learners, str):
            preset = choose("learners", learners, ("boosting", "forest"))
            learners = _presets(preset)
        if not isinstance(learners, tuple | list) or len(learners) != 2:
            raise SvyCausalError(
                "learners= must be 'boosting', 'forest', or a scikit-learn (classifier, regressor)."
            )
        classifier, regressor = (_cloned(each, seed) for each in learners)
        if not _gives_probabilities(classifier) or _gives_probabilities(regressor):
            raise SvyCausalError(
                "learners= takes a classifier with predict_proba, and then a regressor."
            )
        chosen = (
            parse_expression(folds, columns)
            if isinstance(folds, str)
            else whole_number("folds", folds, 2)
        )
        return cls(
            classifier=classifier, regressor=regressor, preset=preset, folds=chosen, seed=seed
        )

    def describe(self, sample: Sample) -> str:
        count = self.deal(sample)[0].max() + 1
        units = "whole PSUs" if _psus(sample) is not None else "rows"
        source = f"from {self.folds.label}" if isinstance(self.folds, Variable) else f"of {units}"
        return (
            f"{self.preset or type(self.classifier).__name__}, cross-fitted in {count} folds "
            f"{source}"
        )

    def deal(self, sample: Sample) -> tuple[Array, Array]:
        """Each row's fold, and the order in which the learners see the rows."""
        psus, rng = _psus(sample), np.random.default_rng(self.seed)
        if isinstance(self.folds, Variable):
            folds, order = sample.factor(self.folds).codes, np.arange(len(sample))
            if psus is not None and combine_codes([psus[0], folds])[1] > psus[0].max() + 1:
                raise SvyCausalError(f"{self.folds.label} splits a PSU. Give each PSU one fold.")
        else:
            matrix = sample.model(sample.formula.covariates).matrix
            key = matrix.dot(np.sqrt(np.arange(2.0, matrix.width + 2)), rowwise=True)
            order = canonical_order(sample, key.astype(np.float32))
            # Without PSUs the rows are dealt, a group at a time.
            units, strata = psus or (np.argsort(order), sample.groups.codes[order])
            turns = np.lexsort((rng.random(len(strata)), strata))
            folds = (np.argsort(turns) % self.folds)[units]
        if not 2 <= (count := folds.max() + 1) <= MAX_FOLDS:
            raise SvyCausalError(
                f"Cross-fitting needs 2 to {MAX_FOLDS} folds or PSUs, not {count:,}."
            )
        for label, members in zip(sample.groups.labels, sample.groups.masks):
            if np.ptp(folds[members]) == 0:
                raise SvyCausalError(
                    f"Every row with {label} is in one fold, so no model can predict for them. "
                    "Widen the subset, or leave out learners=."
                )
        return folds, order

    def predict(
        self,
        sample: Sample,
        model: Columns,
        weights: Array,
        learn: Callable[[Array, Array, Array, Array], Array],
        y: Array,
        label: str,
    ) -> Array:
        """`learn` takes the training rows' x, y and weights, and the x to predict for."""
        (folds, order), matrix = self.deal(sample), model.matrix
        columns = np.flatnonzero(np.array(model.terms) != INTERCEPT)
        if not len(columns):
            raise SvyCausalError("learners= needs covariates. Write outcome ~ group | x1 + x2.")

        def fold(number: int) -> Array:
            train = order[((folds != number) & (weights > 0))[order]]
            x, new = (
                matrix.take(rows).toarray()[:, columns]
                for rows in (train, np.flatnonzero(folds == number))
            )
            return learn(x, y[train], weights[train] / weights[train].mean(), new)

        found = np.concatenate(repeat(fold, folds.max() + 1, label, sample.n_jobs))
        return found[np.argsort(np.argsort(folds, kind="stable"))]

    def classify(self, x: Array, codes: Array, weights: Array, new: Array) -> Array:
        if self.preset:  # trees are slow to find a straight line, so they are given the logit's
            fit = fit_multinomial(_with_intercept(x), codes, codes.max() + 1, weights)
            slopes = fit.rank.inverse_root @ fit.coef
            x, new = (
                np.column_stack([each, _with_intercept(each).dot(slopes)]) for each in (x, new)
            )
        return _fitted(self.classifier, x, codes, weights).predict_proba(new)

    def regress(self, x: Array, y: Array, weights: Array, new: Array) -> Array:
        if not self.preset:
            return _fitted(self.regressor, x, y, weights).predict(new)
        line = fit_glm(_with_intercept(x), y, weights)
        rest = _fitted(self.regressor, x, line.residuals, weights).predict(new)
        return _with_intercept(new).dot(line.coef) + rest


@dataclass(frozen=True)
class LearnedScores:
    learners: CrossFitting

    def fit(self, sample: Sample, model: Columns) -> PropensityScore:
        groups, weights = sample.groups, sample.weights
        # As a user would code it, the first of two groups is 1.
        codes = groups.first * 1 if groups.is_pair else groups.codes
        found = self.learners.predict(
            sample, model, weights, self.learners.classify, codes, "score"
        )
        least = min(LEAST_SCORE, min(weights @ mask for mask in groups.masks) / weights.sum() / 10)
        bounded = found.clip(least, 1 - least)
        notices = []
        if count := np.count_nonzero((bounded != found).any(axis=1)):
            cause = (
                "{rows} had a score within {least:.2g} of 0 or 1, and it was held at that bound."
            )
            notices.append(note(cause, rows=counted(count, "row"), least=least))
        probabilities = list((bounded / bounded.sum(axis=1, keepdims=True)).T.copy())
        return PropensityScore(
            probabilities=probabilities[::-1] if groups.is_pair else probabilities,
            description=self.learners.describe(sample),
            notices=notices,
        )


@dataclass(frozen=True)
class LearnedOutcomes:
    learners: CrossFitting

    def fit(
        self,
        sample: Sample,
        model: Columns,
        outcome: Outcome,
        weights: Array,
        target: Array,
        label: str,
    ) -> Prediction:
        learn, name = self.learners.regress, f"{outcome.name}, {label}"
        return Prediction(
            values=self.learners.predict(sample, model, weights, learn, outcome.values, name)
        )


def _psus(sample: Sample) -> tuple[Array, Array] | None:
    """Each row's PSU, and each PSU's stratum."""
    stages = sample.survey.stages
    if stages is None or (first := stages.stages[0]).units is None:
        return None
    codes, used = renumber(first.units[sample.rows], len(first.unit_strata))
    return codes, first.unit_strata[used]


def _with_intercept(x: Array) -> ModelMatrix:
    return ModelMatrix.of(np.column_stack([np.ones(len(x)), x]))


def _presets(name: Preset | None) -> tuple[Any, Any]:
    from sklearn import ensemble

    if name == "forest":
        forest = {"n_estimators": 200, "max_features": 0.5}
        return (
            ensemble.RandomForestClassifier(min_samples_leaf=30, **forest),
            ensemble.RandomForestRegressor(min_samples_leaf=10, **forest),
        )
    boosting = {"max_depth": 3, "max_iter": 100, "early_stopping": False, "max_bins": 64}
    return (
        ensemble.HistGradientBoostingClassifier(
            learning_rate=0.05, min_samples_leaf=40, l2_regularization=10, **boosting
        ),
        ensemble.HistGradientBoostingRegressor(
            learning_rate=0.1, min_samples_leaf=15, l2_regularization=10, **boosting
        ),
    )


def _gives_probabilities(learner: Any) -> bool:
    """A stack has no predict_proba until it is fitted, if its last step is the default."""
    if steps := getattr(learner, "steps", None):
        return _gives_probabilities(steps[-1][1])
    if hasattr(learner, "refit") and hasattr(learner, "estimator"):
        return _gives_probabilities(learner.estimator)
    if hasattr(learner, "final_estimator") and learner.final_estimator is None:
        return hasattr(type(learner), "predict_proba")
    return hasattr(learner, "predict_proba")


def _weight_argument(learner: Any) -> str | None:
    """Return the argument of `fit` by which the weights reach every model inside the learner.

    A pipeline hands them to its last step, a search to its estimator, and a stack or a vote to all
    of its members.
    """
    from sklearn.utils.validation import has_fit_parameter

    if steps := getattr(learner, "steps", None):
        inner = _weight_argument(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    if isinstance(named := getattr(learner, "estimators", None), list):
        members = [*(member for _, member in named), getattr(learner, "final_estimator", None)]
        fitted = [member for member in members if member is not None and member != "drop"]
        reaches_all = all(_weight_argument(member) == "sample_weight" for member in fitted)
        return "sample_weight" if reaches_all else None
    if has_fit_parameter(learner, "sample_weight"):
        return "sample_weight"
    inner = getattr(learner, "estimator", getattr(learner, "regressor", None))
    passes_on = hasattr(learner, "refit") or hasattr(learner, "regressor")
    return _weight_argument(inner) if passes_on and inner is not None else None


def _cloned(learner: Any, seed: int) -> Any:
    """The user's object is never fitted or changed. Any seed that it lacks is ours."""
    from sklearn.base import clone

    if isinstance(learner, type) or not hasattr(learner, "get_params"):
        raise SvyCausalError(
            f"{learner!r} is no scikit-learn estimator, such as RandomForestRegressor()."
        )
    if _weight_argument(learner) is None:
        raise SvyCausalError(
            f"{type(learner).__name__} takes no sample_weight, or has a member that takes none, "
            "so it cannot use the survey's weights. Choose a learner that does."
        )
    unset = [k for k, v in learner.get_params().items() if k.endswith("random_state") and v is None]
    return clone(learner).set_params(**dict.fromkeys(unset, seed % 2**32))


def _fitted(learner: Any, x: Array, y: Array, weights: Array) -> Any:
    from sklearn.base import clone

    return clone(learner).fit(x, y, **{str(_weight_argument(learner)): weights})
