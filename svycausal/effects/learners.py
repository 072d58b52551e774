"""Scores and outcome models from scikit-learn, cross-fitted in folds of whole PSUs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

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


class Folds(NamedTuple):
    """Each row's fold, and the order in which the learners see the rows."""

    codes: Array
    order: Array


class _Units(NamedTuple):
    """What is dealt into folds: each row's unit, and each unit's stratum."""

    codes: Array
    strata: Array


@dataclass(frozen=True, kw_only=True)
class CrossFitting:
    """Learners that predict each row from the other folds. `folds` is a count or a column."""

    classifier: Any
    regressor: Any
    preset: Preset | None
    folds: int | Variable
    seed: int

    @classmethod
    def checked(
        cls, learners: object, folds: object, seed: object, columns: list[str]
    ) -> CrossFitting:
        """Check the user's `learners=`, `folds=` and `seed=`."""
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
        classifier, regressor = (_cloned(learner, seed) for learner in learners)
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
        """Return the header's clause on the learner and its folds."""
        learner = self.preset or type(self.classifier).__name__
        count = self.deal(sample).codes.max() + 1
        if isinstance(self.folds, Variable):
            source = f"from {self.folds.label}"
        else:
            source = "of rows" if _psus(sample) is None else "of whole PSUs"
        return f"{learner}, cross-fitted in {count} folds {source}"

    def deal(self, sample: Sample) -> Folds:
        """Return the folds. Refuse those from which some group could not be predicted."""
        if isinstance(self.folds, Variable):
            folds = _folds_from_column(sample, self.folds)
        else:
            folds = _random_folds(sample, self.folds, self.seed)
        count = folds.codes.max() + 1
        if not 2 <= count <= MAX_FOLDS:
            raise SvyCausalError(
                f"Cross-fitting needs 2 to {MAX_FOLDS} folds or PSUs, not {count:,}."
            )
        for label, members in zip(sample.groups.labels, sample.groups.masks):
            if np.ptp(folds.codes[members]) == 0:
                raise SvyCausalError(
                    f"Every row with {label} is in one fold, so no model can predict for them. "
                    "Widen the subset, or leave out learners=."
                )
        return folds

    def predict(
        self,
        sample: Sample,
        model: Columns,
        weights: Array,
        learn: Callable[[Array, Array, Array, Array], Array],
        y: Array,
        label: str,
    ) -> Array:
        """Return each row's prediction of y, from a learner fitted on the other folds.

        `learn` takes the training rows' x, y and weights, and the x to predict for.
        """
        folds, order = self.deal(sample)
        columns = np.flatnonzero(np.array(model.terms) != INTERCEPT)
        if not len(columns):
            raise SvyCausalError("learners= needs covariates. Write outcome ~ group | x1 + x2.")

        def covariates(rows: Array) -> Array:
            return model.matrix.take(rows).toarray()[:, columns]

        def predict_fold(number: int) -> Array:
            is_training = (folds != number) & (weights > 0)
            training = order[is_training[order]]
            held_out = np.flatnonzero(folds == number)
            relative_weights = weights[training] / weights[training].mean()
            return learn(covariates(training), y[training], relative_weights, covariates(held_out))

        by_fold = np.concatenate(repeat(predict_fold, folds.max() + 1, label, sample.n_jobs))
        predictions = np.empty_like(by_fold)
        predictions[np.argsort(folds, kind="stable")] = by_fold
        return predictions

    def classify(self, x: Array, codes: Array, weights: Array, new_x: Array) -> Array:
        """Fit the classifier, and return each class's probability at `new_x`."""
        if self.preset:  # trees are slow to find a straight line, so they are given the logit's
            fit = fit_multinomial(_with_intercept(x), codes, codes.max() + 1, weights)
            slopes = fit.rank.inverse_root @ fit.coef
            x = np.column_stack([x, _with_intercept(x).dot(slopes)])
            new_x = np.column_stack([new_x, _with_intercept(new_x).dot(slopes)])
        return _fitted(self.classifier, x, codes, weights).predict_proba(new_x)

    def regress(self, x: Array, y: Array, weights: Array, new_x: Array) -> Array:
        """Fit the regressor, and predict at `new_x`. A preset learns what a line leaves."""
        if not self.preset:
            return _fitted(self.regressor, x, y, weights).predict(new_x)
        line = fit_glm(_with_intercept(x), y, weights)
        departures = _fitted(self.regressor, x, line.residuals, weights).predict(new_x)
        return _with_intercept(new_x).dot(line.coef) + departures


@dataclass(frozen=True)
class LearnedScores:
    """The score model of a cross-fitted classifier."""

    learners: CrossFitting

    def fit(self, sample: Sample, model: Columns) -> PropensityScore:
        """Return the predicted chances of each group, held away from 0 and 1."""
        groups = sample.groups
        weights = sample.weights
        # As a user would code it, the first of two groups is 1.
        codes = groups.first.astype(int) if groups.is_pair else groups.codes
        predicted = self.learners.predict(
            sample, model, weights, self.learners.classify, codes, "score"
        )
        smallest_share = min(weights @ mask for mask in groups.masks) / weights.sum()
        least = min(LEAST_SCORE, smallest_share / 10)
        bounded = predicted.clip(least, 1 - least)
        notices = []
        if count := np.count_nonzero((bounded != predicted).any(axis=1)):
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
    """The outcome model of a cross-fitted regressor."""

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
        """Return every row's predicted outcome, learned from the rows that have `weights`."""
        name = f"{outcome.name}, {label}"
        learn = self.learners.regress
        return Prediction(
            values=self.learners.predict(sample, model, weights, learn, outcome.values, name)
        )


def _folds_from_column(sample: Sample, column: Variable) -> Folds:
    """Return the folds that the user gave, unless one splits a PSU."""
    codes = sample.factor(column).codes
    psus = _psus(sample)
    if psus is not None:
        _, piece_count = combine_codes([psus.codes, codes])
        if piece_count > len(psus.strata):
            raise SvyCausalError(f"{column.label} splits a PSU. Give each PSU one fold.")
    return Folds(codes, order=np.arange(len(sample)))


def _random_folds(sample: Sample, count: int, seed: int) -> Folds:
    """Deal the PSUs into folds a stratum at a time, or else the rows a group at a time.

    The rows are first sorted by their values, so that the file's order plays no part.
    """
    matrix = sample.model(sample.formula.covariates).matrix
    sort_key = matrix.dot(np.sqrt(np.arange(2.0, matrix.width + 2)), rowwise=True)
    order = canonical_order(sample, sort_key.astype(np.float32))
    units = _psus(sample) or _Units(np.argsort(order), sample.groups.codes[order])
    lottery = np.random.default_rng(seed).random(len(units.strata))
    turns = np.argsort(np.lexsort((lottery, units.strata)))
    return Folds(turns[units.codes] % count, order)


def _psus(sample: Sample) -> _Units | None:
    """Return the sample's PSUs, or None for a design without clusters."""
    stages = sample.survey.stages
    if stages is None:
        return None
    first_stage = stages.stages[0]
    if first_stage.units is None:
        return None
    codes, used = renumber(first_stage.units[sample.rows], len(first_stage.unit_strata))
    return _Units(codes, first_stage.unit_strata[used])


def _with_intercept(x: Array) -> ModelMatrix:
    return ModelMatrix.of(np.column_stack([np.ones(len(x)), x]))


def _presets(name: Preset | None) -> tuple[Any, Any]:
    """Return the classifier and the regressor of a preset."""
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
    """Return whether a learner will have `predict_proba` once fitted.

    A pipeline or a search has it if the model inside does. A stack whose last step is the default
    lacks it until it is fitted.
    """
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
    """Return a copy of the user's learner, with `seed` wherever it has none."""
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
    seeds = {
        name: seed % 2**32
        for name, value in learner.get_params().items()
        if name.endswith("random_state") and value is None
    }
    return clone(learner).set_params(**seeds)


def _fitted(learner: Any, x: Array, y: Array, weights: Array) -> Any:
    """Return a copy of the learner, fitted with the survey weights."""
    from sklearn.base import clone

    return clone(learner).fit(x, y, **{str(_weight_argument(learner)): weights})
