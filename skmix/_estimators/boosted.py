"""What the estimators with a learned fixed part have in common."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmix._engines.boosting.descent import Descent
from skmix._engines.boosting.learner import Learner, fit_learner
from skmix._engines.updating.records import with_effects
from skmix._estimators import method_docs as docs
from skmix._estimators.base import MixedModel
from skmix._estimators.updating import UpdatesEffects
from skmix._inference.overdispersion import check_overdispersion
from skmix._inference.variances import without_rows
from skmix._model import vectors
from skmix._model.design import Design
from skmix._model.diagnostics import check_labels, check_response
from skmix._model.fitted import FittedModel
from skmix._model.formula.columns import FormulaColumns
from skmix._model.formula.grammar import parse
from skmix._model.formula.reading import Leniency, read_design, read_training_design
from skmix._model.formula.rows import NoRowsError
from skmix._model.formula.source import Source
from skmix._model.frame import Frame
from skmix._model.predictor import Predictor
from skmix._model.reading import Input
from skmix._model.row_order import require_fixed_order
from skmix._saving.schema import flatten, rebuild
from skmix._utils import arguments
from skmix._utils.docstrings import documented
from skmix._utils.messages import held_warnings, warn
from skmix._utils.threads import single_threaded_blas, thread_map
from skmix._utils.typing import Floats
from skmix.families import Family
from skmix.families._distribution import Distribution

CLASS = """
The fixed part is learned from the columns of X that are not groups, and may hold text,
dates and missing values. Several learners are each trained without some of the groups,
and averaged. Their predictions for the groups that they did not see decide when to
stop, and give the variances.

Parameters
----------
random : str
    The random terms of a formula, such as ``"(1 | user) + (1 | item)"`` or
    ``"(day | patient)"``, with any ``offset()``, ``trials()`` or ``precision()``. Like
    a formula it can run Python code.
estimator : regressor, default=None
    The learner, which is a regressor even for classes. None is a linear function and
    boosted trees, which need no tuning. A regressor is cloned for each fold, and gets
    the columns as they are, or with text one-hot coded if it refuses that.
missing : {"raise", "drop"}, default="raise"
    What to do with a row that lacks the response, or a value that ``random`` uses.
    With ``"drop"`` it is left out of the fit and its prediction is NaN; but a row that
    lacks only a group's label is predicted as a new group.
max_iter : int, default=3000
    The limit on the trees of each fold. They normally stop long before it.
n_jobs : int, default=None
    The number of threads among which the folds are shared, for a given ``estimator``
    or for many rows. It never changes the result.
random_state : int, RandomState instance, Generator or None, default=None
    Seeds the folds, the trees' samples, and an ``estimator`` that has no seed.
verbose : int, default=0
    If positive, print the held-out log-likelihood after each stage.

Attributes
----------
covariances_ : dict of ndarray of shape (d, d)
    For each grouping factor, the covariance of a group's d random effects.
effect_names_ : dict of list of str
    The names of each factor's d effects.
groups_ : dict of ndarray of shape (n_groups,)
    Each factor's sorted labels.
random_effects_, random_effects_sd_ : dict of ndarray of shape (n_groups, d)
    The mean and the standard deviation of each group's effects.
n_iter_ : int
    The number of trees that were grown for each fold, and at least 1.
n_features_in_ : int
    The number of columns of X.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if X had any.
"""

ROWS = """
Parameters
----------
X : data frame or array-like of shape (n_rows, n_columns)
    The features, and the columns that ``random`` uses.
y : array-like of shape (n_rows,)
    The response.
"""

_EFFECTS = ("posterior", "mode", "marginal", "zero")


class BoostedModel(UpdatesEffects, BaseEstimator):
    """A mixed model whose offset is learned."""

    random: str
    estimator: Any
    missing: str
    max_iter: int
    n_jobs: int | None
    random_state: Any
    verbose: int
    _learner: Learner

    @documented(ROWS, docs.FIT)
    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model."""
        self._check_arguments()
        frame, given = (
            Frame(X, type(self).__name__),
            Input(y, sample_weight=sample_weight),
        )
        design, source = self._read_training(frame, given)
        rng = arguments.read_generator(self.random_state)
        with thread_map(self.n_jobs) as mapper, single_threaded_blas():
            learner, fitted, learned = fit_learner(
                design,
                source,
                _feature_names(design.columns),
                self.estimator,
                Descent(rng, mapper, self.max_iter),
                self._report,
            )
        # The mean slopes are not shown, so it does not matter if some are redundant.
        own = (f for f in fitted.diagnostics.findings if f.kind != "collinearity")
        for finding in (
            *check_labels(design),
            *check_response(design),
            *own,
            *check_overdispersion(fitted),
        ):
            finding.warn()
        if learner.n_trees >= self.max_iter:
            warn(
                f"The trees reached max_iter={self.max_iter} before they had stopped "
                "improving. A higher limit may predict better.",
                ConvergenceWarning,
            )
        effects = fitted.effects_of(replace(design, offset=design.offset + learned))
        fitted = without_rows(with_effects(fitted, effects))
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(self._attributes(fitted), n_iter_=max(learner.n_trees, 1))
        self._learner, self._fit_record = learner, fitted
        return self

    @documented(docs.INTERVAL, ROWS, docs.FORMULA_PREDICT, docs.PREDICT)
    def predict_interval(
        self,
        X: Any,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Give a prediction interval for each row.

        It allows for the uncertainty of the random effects, and for the learner's as
        its folds show that. Coverage holds on average over rows like the training rows.

        Parameters
        ----------
        kind : {"mean", "observation"}, default="mean"
            The interval is for the row's mean in its own groups, or, in a regression,
            for a new response.
        """
        arguments.check_interval(alpha, kind)
        if kind == "observation" and is_classifier(self):
            raise ValueError(
                "A binary observation is one class or the other, and has no useful "
                "interval. Use kind='mean' for its probability."
            )

        def compute(design: Design, error: Floats) -> Floats:
            fitted = self._fit_record
            eta, distribution = (
                fitted.predictor(design, "posterior", uncertain=True),
                fitted.distribution,
            )
            # An estimated dispersion holds the learner's error already.
            if kind == "mean" or not distribution.parameters:
                eta = eta.widened(error)
            if kind == "mean":
                return eta.mean_interval(distribution, alpha)
            sizes = design.totals if design.variances is None else 1 / design.variances
            sizes = np.broadcast_to(sizes, len(design.y))
            return eta.observation_interval(distribution.nonsingular(), sizes, alpha)

        given = Input(factors=factors)
        return self._each_row(X, given, compute, (2,), noise=kind == "observation")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = MixedModel.__getstate__(self)  # type: ignore[arg-type]
        return state | {"_learner": flatten(state.get("_learner"))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        MixedModel.__setstate__(self, state)  # type: ignore[arg-type]
        if learner := rebuild(self.__dict__.pop("_learner")):
            self._learner = learner

    def _family(self) -> Family:
        raise NotImplementedError

    def _check_arguments(self) -> None:
        arguments.check_option(self.missing, "missing", ["raise", "drop"])
        arguments.check_integer(self.max_iter, "max_iter", 1)
        arguments.check_n_jobs(self.n_jobs)
        arguments.check_verbose(self.verbose)
        given = self.estimator
        usable = all(hasattr(given, name) for name in ("fit", "predict", "get_params"))
        if given is not None and (
            not usable or isinstance(given, type) or is_classifier(given)
        ):
            raise ValueError(
                "estimator must be None or an instance of a regressor, even for "
                f"classes, since it learns the linear predictor; got {given!r}."
            )
        if Distribution.of(family := self._family()).has_invalid_range:
            raise ValueError(
                f"A learner could take {family} to where it has no valid mean. Use "
                "the log link."
            )

    def _leniency(self) -> Leniency:
        return Leniency(drop_missing=self.missing == "drop", average_unknown=True)

    def _read_training(self, frame: Frame, given: Input) -> tuple[Design, Source]:
        require_fixed_order(vars(given))
        design = read_training_design(
            frame,
            given,
            _formula(self.random),
            self._family(),
            binary=is_classifier(self),
            leniency=self._leniency(),
        )
        if design.columns.classes is not None:
            vectors.find_classes(design.columns.classes)  # which refuses more than two
        rows = None
        if len(design.y) < frame.n_rows:
            assert isinstance(design.columns, FormulaColumns)
            with held_warnings():
                again = read_design(
                    frame, given, design.columns, design.family, self._leniency()
                )
            rows = np.flatnonzero(np.asarray(again.kept))
        return design, Source(frame, rows, design.weights)

    def _rows(self, X: Any, given: Input, **needs: bool) -> tuple[Design, Floats]:
        """Return some rows with F in their offset, and the variance of F's error."""
        check_is_fitted(self)
        frame, fitted = Frame(X, type(self).__name__), self._fit_record
        require_fixed_order(vars(given))
        columns = fitted.columns
        assert isinstance(columns, FormulaColumns)
        frame.find_by_name(columns.names, columns.named)
        design = read_design(
            frame, given, columns, fitted.family, self._leniency(), **needs
        )
        rows = None if design.kept is None else np.flatnonzero(design.kept)
        learned, error = self._learner.predict(Source(frame, rows), design)
        return replace(design, offset=design.offset + learned), error

    def _observed(self, X: Any, given: Input) -> Design:
        design = self._rows(X, given)[0]
        for finding in check_labels(design):
            finding.warn()
        return design

    def _each_row(
        self,
        X: Any,
        given: Input,
        compute: Callable[[Design, Floats], Floats],
        shape: tuple[int, ...] = (),
        **needs: bool,
    ) -> Floats:
        """Return a result for each row of X, which is NaN if the row is left out."""
        try:
            design, variances = self._rows(X, given, **needs)
        except NoRowsError as error:
            return np.full((error.n_rows, *shape), np.nan)
        if design.kept is None:
            return compute(design, variances)
        padded = np.full((len(design.kept), *shape), np.nan)
        padded[design.kept] = compute(design, variances)
        return padded

    def _predict(
        self, X: Any, effects: str, factors: Any, summary: Callable[[Predictor], Floats]
    ) -> Floats:
        """Return a summary of each row's linear predictor."""
        arguments.check_option(effects, "effects", _EFFECTS)
        return self._each_row(
            X,
            Input(factors=factors),
            lambda design, _: summary(self._fit_record.predictor(design, effects)),
            effects=effects in ("posterior", "mode"),
            noise=False,
        )

    def _scored(self, X: Any, y: Any, sample_weight: Any) -> tuple[Design, Predictor]:
        """Return the rows that count in a score, and their predictor."""
        design = self._rows(X, Input(y, sample_weight=sample_weight))[0]
        return design, self._fit_record.predictor(design, "posterior")

    def _report(self, stage: str, log_likelihood: float) -> None:
        if self.verbose:
            print(f"{stage:<30} held-out log-likelihood {log_likelihood:.1f}")

    def _attributes(self, fitted: FittedModel) -> dict[str, Any]:
        columns, effects = fitted.columns, [term.effects for term in fitted.terms]
        by_factor: dict[str, list] = {
            "covariances_": fitted.covariances,
            "effect_names_": [list(factor.effects) for factor in columns.factors],
            "groups_": [each.groups for each in effects],
            "random_effects_": [each.mean for each in effects],
            "random_effects_sd_": [each.sd for each in effects],
        }
        factors = [str(factor.name) for factor in columns.factors]
        names = {"feature_names_in_": np.array(columns.names, dtype=object)}
        return {
            **{k: dict(zip(factors, v, strict=True)) for k, v in by_factor.items()},
            **(names if columns.named else {}),
            "n_features_in_": len(columns.names),
        }


def _formula(random: Any) -> str:
    """Add each random slope's mean, which the effects would otherwise absorb."""
    syntax = parse(random) if isinstance(random, str) else None
    if (
        not syntax
        or syntax.response
        or syntax.fixed != ((),)
        or syntax.has_dot
        or not syntax.bars
    ):
        raise ValueError(
            "random must hold random terms alone, such as '(1 | user) + (1 | item)'; "
            f"got {random!r}. The fixed part is learned from the other columns, and "
            "the response is given to fit."
        )
    slopes = [
        ":".join(atom.text if atom.is_code else f"`{atom.text}`" for atom in term)
        for bar in syntax.bars
        for term in filter(None, bar.effects)
    ]
    return " + ".join([*slopes, random if "(" in random else f"({random})"])


def _feature_names(columns: Any) -> list[str]:
    """Return the columns that have no other role than perhaps that of a slope."""
    roles = [label for grouping in columns.groupings for label in grouping.labels]
    roles += filter(None, [*columns.offsets, columns.trials, columns.precision])
    taken = {name for expression in roles for name in expression.columns}
    return [name for name in columns.names if name not in taken]
