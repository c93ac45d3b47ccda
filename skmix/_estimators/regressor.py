"""The public methods of a regressor that takes a ``family``."""

from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike
from sklearn.metrics import r2_score

from skmix._estimators import dask_frames
from skmix._estimators import method_docs as docs
from skmix._estimators.base import fitted_model, read_rows
from skmix._estimators.dask_frames import on_dask
from skmix._estimators.families import FamilyResponse, read_family
from skmix._estimators.one_factor import OneFactorModel
from skmix._model.fitted import FittedModel, RandomEffects
from skmix._model.reading import Input
from skmix._utils.docstrings import documented
from skmix._utils.typing import Floats

_Fitted = TypeVar("_Fitted", bound=FittedModel)


class FamilyRegressor(FamilyResponse, OneFactorModel[_Fitted]):
    """A regressor whose response has a `Family`, given an effect for each group."""

    @documented(docs.FIT)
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
        trials : array-like of shape (n_rows,), default=None
            The number of trials behind each binomial proportion in y, if that is not a
            column of X.
        """
        given = Input(y, groups, sample_weight, trials)
        return self._fit(X, given, read_family(self.family))

    @on_dask(dask_frames.lazily)
    @documented(docs.PREDICT)
    def predict(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Floats:
        """Predict the mean response; for the binomial family, a probability."""
        predictor = self._predictor(X, Input(groups=groups), effects)
        return predictor.average_mean(self._fit_record.distribution)

    @on_dask(dask_frames.lazily)
    @documented(docs.INTERVAL, docs.PREDICT)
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
        kind : {"mean", "observation"}, default="mean"
            The interval is for the row's mean in its own group, or for a new response.
            For a discrete response the latter covers more often than its level.
        trials : array-like of shape (n_rows,), default=None
            The number of trials behind each new binomial response.
        """
        return self._predict_interval(
            X, Input(groups=groups, trials=trials), alpha, kind
        )

    @on_dask(dask_frames.score)
    @documented(docs.R_SQUARED, docs.ROWS)
    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> float:
        """Return the R² of `predict`."""
        predicted = self.predict(X, self._groups_to_score(groups))
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    @on_dask(dask_frames.log_likelihood)
    @documented(docs.LOG_LIKELIHOOD, docs.ROWS)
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
        """
        given = Input(y, groups, sample_weight, trials)
        return fitted_model(self).log_likelihood_of(read_rows(self, X, given))

    @on_dask(dask_frames.random_effects)
    @documented(docs.EFFECTS, docs.ROWS)
    def estimate_random_effects(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> RandomEffects:
        """Estimate the groups' effects from these rows alone, without refitting."""
        given = Input(y, groups, sample_weight, trials)
        return fitted_model(self).effects_of(read_rows(self, X, given))[0]

    @documented(docs.RESIDUALS, docs.ROWS)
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
        """Return how far each row lies from the fit."""
        return self._residuals(X, Input(y, groups, trials=trials), kind, random_state)

    @documented(docs.SIMULATE, docs.ROWS)
    def simulate(
        self,
        X: Any,
        groups: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        random_state: Any = None,
    ) -> Floats:
        """Draw a response for each row, with a new effect for each group."""
        return self._simulate(X, Input(groups=groups, trials=trials), random_state)

    def _attributes(self, fitted: _Fitted) -> dict[str, Any]:
        separated = {"separated_": fitted.diagnostics.separated}
        return super()._attributes(fitted) | separated
