"""The public methods of a regressor that takes a ``family``."""

from abc import abstractmethod
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skmix import _arguments
from skmix._estimator.base import MixedModel
from skmix._estimator.columns import Rows
from skmix._estimator.effects import RandomEffects
from skmix._estimator.predictive import Predictor
from skmix._estimator.response import read_family
from skmix._estimator.sample import Sample, read_weights
from skmix._estimator.targets import read_numbers
from skmix._typing import Floats, Ints
from skmix.families import Family, Gamma, Gaussian, NegativeBinomial, Poisson

_POSITIVE = Poisson, NegativeBinomial, Gamma
# Stands in for a dispersion of 0, by which a family may divide.
_LEAST_DISPERSION = 1e-100


class FamilyRegressor(RegressorMixin, MixedModel):
    """A regressor whose response has a `Family`, given an effect for each group."""

    family: Any

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Self:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The features, with the group, offset and trials columns if they are named.
        y : array-like of shape (n_rows,)
            The response; for the binomial family, the proportion of successes.
        groups : array-like of shape (n_rows,), default=None
            The group labels, if they are not a column of X.
        sample_weight : array-like of shape (n_rows,), default=None
            Frequencies: a weight of w is w copies of the row, and 0 deletes it.
            Rescaling the weights changes the fit.
        trials : array-like of shape (n_rows,), default=None
            The denominators of a binomial y, if they are not a column of X.

        Returns
        -------
        self : object
            The fitted estimator. A fit that fails leaves it as it was.
        """
        with self._fitting():
            self._family, self._has_trials = deepcopy(read_family(self.family)), False
            rows = self._read_training_rows(X, groups)
            sample = self._gather(rows, y, sample_weight, trials)
            self._has_trials = sample.trials is not None
            self.__dict__.pop("dispersion_", None)
            self._fit_sample(sample, self._family)
            self.intercept_, self.coef_ = self._fixed_effects()
            if self._family.has_dispersion and sample.variances is None:
                self.dispersion_ = float(self.params_[-1])
        return self

    def predict(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Floats:
        """Predict the mean response; for the binomial family, a probability.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The columns seen at fit.
        groups : array-like of shape (n_rows,), default=None
            The group labels, if they are not a column of X.
        effects : {"posterior", "mode", "marginal", "zero"}, default="posterior"
            What to do with the random effects:

            - ``"posterior"``: average over the group's effect given its training
              rows, or over the population for an unseen group.
            - ``"mode"``: use the group's most likely effect, or none if it is unseen.
            - ``"marginal"``: average over the population.
            - ``"zero"``: use ``intercept_`` and ``coef_`` alone.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions.
        """
        rows, positions = self._read_rows_to_predict(X, groups, effects)
        return self._predictor(rows, positions, effects).average_mean(self._family)

    def predict_interval(
        self,
        X: Any,
        groups: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
        trials: ArrayLike | None = None,
    ) -> Floats:
        """Predict with the uncertainty of both the fixed and the random effects.

        The spread of the random effects and any dispersion are taken as known. A row
        that depends on an infinite coefficient gets the response's whole range.

        Parameters
        ----------
        X, groups
            As for `predict`.
        alpha : float, default=0.05
            One minus the confidence level.
        kind : {"mean", "observation"}, default="mean"
            The interval is for the row's mean in its own group, or for a new response.
            For a discrete response the latter covers more often than its level.
        trials : array-like of shape (n_rows,), default=None
            The denominators of new binomial responses.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        _arguments.check_interval(alpha, kind)
        rows, positions = self._read_rows_to_predict(X, groups, "posterior")
        predictor = self._uncertain_predictor(rows, positions)
        if kind == "mean":
            return predictor.mean_interval(self._family, alpha)
        ones = np.ones(len(positions))
        totals = self._read_trials(rows, trials, ones)
        if rows.variances is not None:
            self._check_variances(rows, ones)
            return predictor.widened(rows.variances).mean_interval(self._family, alpha)
        dispersion = max(getattr(self, "dispersion_", 1.0), _LEAST_DISPERSION)
        return predictor.observation_interval(
            self._family, ones if totals is None else totals, dispersion, alpha
        )

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> float:
        """Return the R² of `predict`.

        Parameters
        ----------
        X, y, sample_weight, groups
            As for `fit`.

        Returns
        -------
        float
            The weighted coefficient of determination.
        """
        predicted = self.predict(X, self._groups_to_score(groups))
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    def log_likelihood(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> float:
        """Return the marginal log-likelihood of some data, taking its groups as new.

        On the training data it equals ``log_likelihood_``.

        Parameters
        ----------
        X, y, groups, sample_weight, trials
            As for `fit`.

        Returns
        -------
        float
            The log-likelihood, summed over the groups.
        """
        sample = self._read_sample(X, y, groups, sample_weight, trials)
        return self._log_likelihood(sample)

    def estimate_random_effects(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> RandomEffects:
        """Estimate the effects of some groups from these rows alone, without refitting.

        Parameters
        ----------
        X, y, groups, sample_weight, trials
            As for `fit`.

        Returns
        -------
        RandomEffects
            The groups, and the mean and SD of each one's effects.
        """
        sample = self._read_sample(X, y, groups, sample_weight, trials)
        return self._group_effects(sample)

    def simulate(
        self,
        X: Any,
        groups: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        random_state: Any = None,
    ) -> Floats:
        """Draw a response for each row, with a new effect for each group.

        Parameters
        ----------
        X, groups, trials
            As for `fit`.
        random_state : int, RandomState instance, Generator or None, default=None
            Seeds the draws.

        Returns
        -------
        ndarray of shape (n_rows,)
            The responses.
        """
        rows = self._read_rows(X, groups, needs_groups=True)
        ones = np.ones(len(rows.features))
        rows = replace(rows, trials=self._read_trials(rows, trials, ones))
        self._check_variances(rows, ones)
        rng = _arguments.read_generator(random_state)
        return self._simulate(Sample.build(rows, ones, ones), rng)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        names = ("poisson", "negative_binomial", "gamma")
        positive = isinstance(self.family, _POSITIVE) or str(self.family) in names
        tags.target_tags.positive_only = positive
        return tags

    @abstractmethod
    def _fit_sample(self, sample: Sample, family: Family) -> None:
        """Fit, and publish all but the coefficients and the dispersion."""

    @abstractmethod
    def _fixed_effects(self) -> tuple[float, Floats]:
        """Return the intercept, and one coefficient for each column of X."""

    @abstractmethod
    def _predictor(self, rows: Rows, positions: Ints, effects: str) -> Predictor:
        """Return the law of each row's predictor, with the parameters known."""

    @abstractmethod
    def _uncertain_predictor(self, rows: Rows, positions: Ints) -> Predictor:
        """Return the posterior law, widened by the error of the fixed effects."""

    @abstractmethod
    def _log_likelihood(self, sample: Sample) -> float:
        """Return the marginal log-likelihood."""

    @abstractmethod
    def _group_effects(self, sample: Sample) -> RandomEffects:
        """Return each group's effects given its rows."""

    @abstractmethod
    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Floats:
        """Draw new effects, and then new responses."""

    def _read_sample(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        trials: Any = None,
    ) -> Sample:
        rows = self._read_rows(X, groups, needs_groups=True)
        return self._gather(rows, y, sample_weight, trials)

    def _gather(self, rows: Rows, y: Any, sample_weight: Any, trials: Any) -> Sample:
        response = read_numbers(y, len(rows.features))
        weights = read_weights(sample_weight, len(response))
        rows = replace(rows, trials=self._read_trials(rows, trials, weights))
        self._check_variances(rows, weights)
        sample = Sample.build(rows, response, weights)
        self._family._check(sample.y, sample.trials)
        return sample

    def _check_variances(self, rows: Rows, weights: Floats) -> None:
        if rows.variances is None:
            return
        if type(self._family) is not Gaussian:
            raise ValueError(
                f"variance_column is for family='gaussian', not for {self._family}, "
                "whose variance follows from its mean. Leave it as None."
            )
        wrong = (weights > 0) & (rows.variances <= 0)
        if wrong.any():
            raise ValueError(
                "variance_column must hold positive variances (squared standard "
                f"errors), but row {wrong.argmax()} has {rows.variances[wrong][0]:g}. "
                "Drop or correct such rows."
            )

    def _read_trials(self, rows: Rows, trials: Any, weights: Floats) -> Floats | None:
        totals = rows.trials
        if trials is not None:
            given = np.full(len(weights), trials) if np.isscalar(trials) else trials
            totals = read_numbers(given, len(weights), "trials")
            if rows.trials is not None and not np.array_equal(totals, rows.trials):
                raise ValueError(
                    "trials disagrees with the trials column. Give them one way only."
                )
        if totals is None:
            if self._has_trials:
                raise ValueError(
                    "The model was fitted with trials=, so this needs trials too. "
                    "Scorers do not pass them on: put them in a column of X and name "
                    "it with trials_column=."
                )
            return None
        if isinstance(self._family, (*_POSITIVE, Gaussian)):
            raise ValueError(
                f"Trials are for the binomial family, not for {self._family}. For an "
                "exposure, put its log in offset_column."
            )
        wrong = (weights > 0) & ((totals < 1) | (totals != np.rint(totals)))
        if wrong.any():
            raise ValueError(
                f"The trials must be whole numbers of at least 1, but row "
                f"{wrong.argmax()} has {totals[wrong][0]:g}. Drop or correct such rows."
            )
        return totals
