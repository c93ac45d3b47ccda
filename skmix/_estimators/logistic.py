"""The logistic mixed model as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from skmix._estimators import class_docs, dask_frames
from skmix._estimators import method_docs as docs
from skmix._estimators.base import fitted_model, read_rows
from skmix._estimators.classifier import UnorderedClassifier
from skmix._estimators.dask_frames import on_dask
from skmix._estimators.marquardt import MarquardtLevenberg
from skmix._estimators.quadrature import QuadratureModel
from skmix._model.fitted import RandomEffects
from skmix._model.reading import Input
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix._utils.typing import Floats, Labels
from skmix.families import Binomial
from skmix.families._logistic_normal import averaged_log_odds


@public
@documented(class_docs.QUADRATURE, class_docs.SEPARATION, class_docs.ESTIMATOR)
class AGHQLogisticMixedModel(UnorderedClassifier, QuadratureModel):
    """Logistic regression with normal random effects for groups.

    For a row of group i, ``logit P(y = 1) = x'β + z'uᵢ``.

    Parameters
    ----------
    row_effects : bool, default=False
        Makes each row a group. A random effect cannot be estimated from single binary
        rows, so the fit is then an ordinary logistic regression, with a
        ``GroupsWarning``.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The class labels; the model is for the probability of the second.
    coef_ : ndarray of shape (1, n_columns)
        The fixed effects, with 0 for the group and offset columns and for any
        column dropped as collinear.
    intercept_ : ndarray of shape (1,)
        The fixed intercept.

    Examples
    --------
    >>> from skmix import AGHQLogisticMixedModel
    >>> from skmix.datasets import load_toenail
    >>> X, y = load_toenail(return_X_y=True, as_frame=True)
    >>> model = AGHQLogisticMixedModel(group_column="patient").fit(X, y)
    >>> model.params_.round(2)
    array([-1.62, -0.16, -0.39, -0.14, 16.05])
    >>> model.predict_proba(X[:1]).round(2)
    array([[0.16, 0.84]])
    """

    def __init__(
        self,
        *,
        group_column: str | int | None = None,
        random_slopes: Any = None,
        random_intercept: bool = True,
        covariance_type: str = "full",
        n_quadrature_points: int | str = "auto",
        alpha: float = 0.0,
        optimizer: MarquardtLevenberg | None = None,
        fit_intercept: bool = True,
        offset_column: str | int | None = None,
        row_effects: bool = False,
        tol: float = 1e-10,
        max_iter: int = 500,
        warm_start: bool = False,
        store_data: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.group_column = group_column
        self.random_slopes = random_slopes
        self.random_intercept = random_intercept
        self.covariance_type = covariance_type
        self.n_quadrature_points = n_quadrature_points
        self.alpha = alpha
        self.optimizer = optimizer
        self.fit_intercept = fit_intercept
        self.offset_column = offset_column
        self.row_effects = row_effects
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    @documented(docs.FIT)
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The features, with the group and offset columns if they are named.
        y : array-like of shape (n_rows,)
            Two classes.
        """
        return self._fit(X, Input(y, groups, sample_weight), Binomial(), binary=True)

    @on_dask(dask_frames.lazily)
    @documented(docs.PREDICT)
    def decision_function(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Floats:
        """Predict the log odds of the second class: the logit of `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The log odds.
        """
        mean, sd = self._log_odds(X, groups, effects)
        return averaged_log_odds(mean, sd) if sd.any() else mean

    @on_dask(dask_frames.lazily)
    @documented(docs.PROBABILITIES, docs.PREDICT)
    def predict_proba(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Floats:
        """Predict the probability of each class."""
        return expit(np.outer(self.decision_function(X, groups, effects), [-1.0, 1.0]))

    @documented(docs.PROBABILITIES, docs.PREDICT)
    def predict_log_proba(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Floats:
        """Predict the logarithm of each class's probability."""
        return np.log(self.predict_proba(X, groups, effects))

    @on_dask(dask_frames.lazily)
    @documented(docs.LABELS, docs.PREDICT)
    def predict(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Labels:
        """Predict the more probable class."""
        # Averaging over a symmetric effect never changes the sign of the log odds.
        mean, _ = self._log_odds(X, groups, effects)
        return self.classes_[(mean > 0).astype(int)]

    @on_dask(dask_frames.score)
    @documented(docs.ACCURACY, docs.ROWS)
    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> float:
        """Return the accuracy of `predict`."""
        predicted = self.predict(X, self._groups_to_score(groups))
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))

    @on_dask(dask_frames.log_likelihood)
    @documented(docs.LOG_LIKELIHOOD, docs.ROWS)
    def log_likelihood(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the marginal log-likelihood of some data, taking its groups as new.

        It uses the model's own number of nodes, so on the training data it equals
        ``log_likelihood_``.
        """
        given = Input(y, groups, sample_weight)
        return fitted_model(self).log_likelihood_of(read_rows(self, X, given))

    @on_dask(dask_frames.lazily)
    @documented(docs.INTERVAL, docs.PREDICT)
    def predict_interval(
        self,
        X: Any,
        groups: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
    ) -> Floats:
        """Give an interval for each row's probability of the second class.

        The interval is for the row's own group, and allows for the uncertainty of both
        the fixed and the random effects. ``covariance_`` is taken as known. A row that
        depends on an infinite coefficient gets (0, 1).
        """
        return self._predict_interval(X, Input(groups=groups), alpha, kind)

    @on_dask(dask_frames.random_effects)
    @documented(docs.EFFECTS, docs.ROWS)
    def estimate_random_effects(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> RandomEffects:
        """Estimate the groups' effects from these rows alone, without refitting."""
        given = Input(y, groups, sample_weight)
        return fitted_model(self).effects_of(read_rows(self, X, given))[0]

    @documented(docs.RESIDUALS, docs.ROWS)
    def residuals(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        kind: str = "response",
        random_state: Any = None,
    ) -> Floats:
        """Return how far each row lies from the fit."""
        return self._residuals(X, Input(y, groups), kind, random_state)

    @documented(docs.LABELS, docs.SIMULATE, docs.ROWS)
    def simulate(
        self, X: Any, groups: ArrayLike | None = None, *, random_state: Any = None
    ) -> Labels:
        """Draw a class for each row, with new effects for each group."""
        outcomes = self._simulate(X, Input(groups=groups), random_state)
        return self.classes_[outcomes.astype(int)]

    def _log_odds(self, X: Any, groups: Any, effects: str) -> tuple[Floats, Floats]:
        """Return the mean and SD of each row's linear predictor."""
        predictor = self._predictor(X, Input(groups=groups), effects)
        return predictor.means[:, 0], predictor.sds[:, 0]
