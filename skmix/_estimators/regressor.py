"""The public methods of a regressor that takes a ``family``."""

from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skmix._estimators import dask_frames
from skmix._estimators.base import fitted_model, read_rows
from skmix._estimators.dask_frames import on_dask
from skmix._estimators.families import (
    family_attributes,
    needs_positive_response,
    read_family,
)
from skmix._estimators.one_factor import OneFactorModel
from skmix._model.fitted import FittedModel, RandomEffects
from skmix._model.reading import Input
from skmix._utils.typing import Floats

_Fitted = TypeVar("_Fitted", bound=FittedModel)


class FamilyRegressor(RegressorMixin, OneFactorModel[_Fitted]):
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
            The number of trials behind each binomial proportion in y, if that is not a
            column of X.

        Returns
        -------
        self : object
            The fitted estimator. A fit that fails leaves it as it was.
        """
        given = Input(y, groups, sample_weight, trials)
        return self._fit(X, given, read_family(self.family))

    @on_dask(dask_frames.lazily)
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
            - ``"mode"``: use the group's most likely effect, or no effect if the group
              is unseen.
            - ``"marginal"``: average over the population.
            - ``"zero"``: use ``intercept_`` and ``coef_`` alone.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions.
        """
        predictor = self._predictor(X, Input(groups=groups), effects)
        return predictor.average_mean(self._fit_record.distribution)

    @on_dask(dask_frames.lazily)
    def predict_interval(
        self,
        X: Any,
        groups: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
        trials: ArrayLike | None = None,
    ) -> Floats:
        """Give a prediction interval for each row.

        It allows for the uncertainty of both the fixed and the random effects. The
        distribution of the random effects and any dispersion are taken as known. A row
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
            The number of trials behind each new binomial response.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        return self._predict_interval(
            X, Input(groups=groups, trials=trials), alpha, kind
        )

    @on_dask(dask_frames.score)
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

    @on_dask(dask_frames.log_likelihood)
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
        given = Input(y, groups, sample_weight, trials)
        return fitted_model(self).log_likelihood_of(read_rows(self, X, given))

    @on_dask(dask_frames.random_effects)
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
            The groups, and the mean and standard deviation of each one's effects.
        """
        given = Input(y, groups, sample_weight, trials)
        return fitted_model(self).effects_of(read_rows(self, X, given))[0]

    def residuals(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        kind: str = "response",
        trials: ArrayLike | None = None,
        random_state: Any = None,
    ) -> Floats:
        """Return how far each row lies from the fit.

        Parameters
        ----------
        X, y, groups, trials
            As for `fit`.
        kind : {"response", "pearson", "quantile"}, default="response"
            - ``"response"``: y minus its predicted mean.
            - ``"pearson"``: that difference divided by the standard deviation of y at
              this mean.
            - ``"quantile"``: the fitted distribution function at y, from 0 to 1, with
              the random effects drawn from their distribution given these rows. In
              every family these residuals are independent and uniform if the model is
              right.
        random_state : int, RandomState instance, Generator or None, default=None
            Seeds the quantile residuals.

        Returns
        -------
        ndarray of shape (n_rows,)
            The residuals.
        """
        return self._residuals(X, Input(y, groups, trials=trials), kind, random_state)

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
        return self._simulate(X, Input(groups=groups, trials=trials), random_state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = needs_positive_response(self.family)
        return tags

    def _attributes(self, fitted: _Fitted) -> dict[str, Any]:
        attributes = super()._attributes(fitted) | {
            "separated_": fitted.diagnostics.separated
        }
        return attributes | family_attributes(fitted)
