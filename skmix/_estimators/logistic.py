"""The logistic mixed model as a scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._estimators import dask_frames, quadrature
from skmix._estimators.base import fitted_model, read_rows
from skmix._estimators.binary import check_interval_kind, shaped_for_classifier
from skmix._estimators.dask_frames import on_dask
from skmix._estimators.marquardt import MarquardtLevenberg
from skmix._estimators.one_factor import OneFactorModel
from skmix._model.design import Design
from skmix._model.fitted import RandomEffects
from skmix._model.reading import Input
from skmix._utils.public import public
from skmix._utils.typing import Floats, Labels
from skmix.families import Binomial
from skmix.families._logistic_normal import averaged_log_odds


@public
class AGHQLogisticMixedModel(ClassifierMixin, OneFactorModel[NormalEffectsFit]):
    """Logistic regression with normal random effects for groups.

    For a row of group i, ``logit P(y = 1) = x'β + z'uᵢ``. Here x holds the features and
    β their coefficients, the fixed effects. The group's random effects are
    ``uᵢ ~ N(0, Σ)``, and z holds a 1 for the random intercept, followed by the features
    in ``random_slopes``. The random effects are integrated out by adaptive
    Gauss-Hermite quadrature (AGHQ), and the resulting likelihood is maximised with its
    exact gradient [1]_.

    X may be a Dask data frame. With a ``distributed.Client``, the fit then runs on the
    workers, predictions are lazy Dask arrays, and the model keeps no training rows.

    Parameters
    ----------
    group_column : str or int, default=None
        The name or position of the column of X that holds the group labels, which
        may be of any hashable type. It is not a feature. Use this in pipelines and
        searches. Elsewhere you may pass ``groups=`` to each method instead.
    random_slopes : list of str or int, default=None
        The features whose coefficients also vary between groups.
    random_intercept : bool, default=True
        Whether the intercept varies between groups.
    covariance_type : {"full", "diag"}, default="full"
        Whether the random effects may be correlated.
    n_quadrature_points : int or "auto", default="auto"
        The number of quadrature points (nodes) for each random effect. More are slower
        and more accurate; 1 is Laplace's approximation. With d random effects, k points
        make ``k ** d`` nodes for each group. ``"auto"`` adds points until no estimate
        moves by 1% of its standard error nor the log-likelihood by 0.01. It raises
        ``QuadratureWarning`` if it first reaches its limit of 187 points or 100,000
        nodes for each group. An integer may be up to 1,000, with up to 1,000,000 nodes
        for each group.
    alpha : float, default=0.0
        The strength of a ridge penalty, which subtracts ``alpha / 2 * sum(coef_ ** 2)``
        from the log-likelihood. A positive value gives finite, unique coefficients when
        columns are collinear, or when a feature predicts some outcomes perfectly
        (separation).
    optimizer : MarquardtLevenberg, default=None
        An optimizer to use in place of the built-in one, which is the faster of the
        two. Its own tolerances and ``max_iter`` then apply, at each node count.
    fit_intercept : bool, default=True
        Whether the fixed effects include an intercept.
    offset_column : str or int, default=None
        A column of X that is added to the linear predictor. It is not a feature.
    row_effects : bool, default=False
        Makes each row a group. A random effect cannot be estimated from single binary
        rows, so the fit is then an ordinary logistic regression, with a
        ``GroupsWarning``.
    tol : float, default=1e-10
        The fit has converged when the squared distance from the estimates to the
        maximum, measured in standard errors, is below this.
    max_iter : int, default=500
        The limit on iterations, over all node counts.
    warm_start : bool, default=False
        Whether to start from the previous fit, if it has the same parameters.
    store_data : bool, default=True
        Whether the fitted model keeps a copy of the training rows. Prediction and
        Wald intervals do not need them.
    n_jobs : int, default=None
        The number of threads over blocks of groups. It never changes the result.
    verbose : int, default=0
        If positive, print each iteration.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The class labels; the model is for the probability of the second.
    coef_ : ndarray of shape (1, n_columns)
        The fixed effects, with 0 for the group and offset columns and for any
        column dropped as collinear.
    intercept_ : ndarray of shape (1,)
        The fixed intercept.
    covariance_ : ndarray of shape (d, d)
        Σ, the covariance of a group's d random effects: any random intercept first,
        then the random slopes as listed.
    params_, standard_errors_ : ndarray of shape (n_params,)
        The intercept, the features' coefficients, and the lower triangle of Σ by
        rows. An estimate that is on a boundary, infinite or undetermined has a
        standard error of NaN.
    param_names_ : list of str
        Their names. Unnamed columns are ``x0``, ``x1``, ... by position in X.
    params_covariance_ : ndarray of shape (n_params, n_params)
        The covariance of ``params_``, from the observed information.
    groups_ : ndarray of shape (n_groups,)
        The sorted group labels.
    random_effects_, random_effects_sd_, random_modes_ : ndarray of shape (n_groups, d)
        The mean, standard deviation and mode of each group's effects given its data.
    log_likelihood_, aic_, bic_ : float
        The log-likelihood, with all its constants and without the penalty, and the
        Akaike and Bayesian information criteria, for which lower is better. The sample
        size in ``bic_`` is the sum of the rows' weights.
    n_quadrature_points_ : int
        The number of nodes used for each random effect.
    converged_ : bool
        Whether the search reached a maximum. If not, it raised
        ``ConvergenceWarning``.
    quadrature_converged_ : bool or None
        Whether ``n_quadrature_points="auto"`` found enough nodes; None if that was not
        checked.
    separated_ : bool
        Whether some outcomes are predicted perfectly, so that the best value of an
        estimate is infinite. If so, the fit raised ``SeparationWarning``.
    singular_ : bool
        Whether Σ is singular, as when a variance is 0 or a correlation is ±1. That is a
        valid estimate, and raises no warning.
    n_iter_ : int
        The number of iterations.
    n_features_in_ : int
        The number of columns of X, with the group and offset columns.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had names that are all strings.

    References
    ----------
    .. [1] A. Stringer, "Exact gradient evaluation for adaptive quadrature
       approximate marginal likelihood in mixed models for grouped data", 2024.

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

    _takes_dask = True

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
        groups : array-like of shape (n_rows,), default=None
            The group labels, if they are not a column of X.
        sample_weight : array-like of shape (n_rows,), default=None
            Frequencies: a weight of w is w copies of the row in its group, and 0
            deletes it. Rescaling the weights changes the fit.

        Returns
        -------
        self : object
            The fitted estimator. A fit that fails leaves it as it was.
        """
        return self._fit(X, Input(y, groups, sample_weight), Binomial(), binary=True)

    @on_dask(dask_frames.lazily)
    def decision_function(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Floats:
        """Predict the log odds of the second class: the logit of `predict_proba`.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The columns seen at fit.
        groups : array-like of shape (n_rows,), default=None
            The group labels, if they are not a column of X.
        effects : {"posterior", "mode", "marginal", "zero"}, default="posterior"
            See `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The log odds.
        """
        mean, sd = self._log_odds(X, groups, effects)
        return averaged_log_odds(mean, sd) if sd.any() else mean

    @on_dask(dask_frames.lazily)
    def predict_proba(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Floats:
        """Predict the probability of each class.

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
            - ``"mode"``: use the group's most likely effect, or 0 if it is unseen.
            - ``"marginal"``: average over the population.
            - ``"zero"``: use the fixed effects alone.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The probabilities, in the order of ``classes_``.
        """
        return expit(np.outer(self.decision_function(X, groups, effects), [-1.0, 1.0]))

    @on_dask(dask_frames.lazily)
    def predict(
        self, X: Any, groups: ArrayLike | None = None, effects: str = "posterior"
    ) -> Labels:
        """Predict the more probable class.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The columns seen at fit.
        groups : array-like of shape (n_rows,), default=None
            The group labels, if they are not a column of X.
        effects : {"posterior", "mode", "marginal", "zero"}, default="posterior"
            See `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The class labels.
        """
        # Averaging over a symmetric effect never changes the sign of the log odds.
        mean, _ = self._log_odds(X, groups, effects)
        return self.classes_[(mean > 0).astype(int)]

    @on_dask(dask_frames.score)
    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> float:
        """Return the accuracy of `predict`.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The columns seen at fit.
        y : array-like of shape (n_rows,)
            The true classes.
        sample_weight : array-like of shape (n_rows,), default=None
            The rows' frequencies.
        groups : array-like of shape (n_rows,), default=None
            The group labels, if they are not a column of X.

        Returns
        -------
        float
            The weighted share of rows predicted correctly.
        """
        predicted = self.predict(X, self._groups_to_score(groups))
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))

    @on_dask(dask_frames.log_likelihood)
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

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The columns seen at fit.
        y : array-like of shape (n_rows,)
            The classes.
        groups : array-like of shape (n_rows,), default=None
            The group labels, if they are not a column of X.
        sample_weight : array-like of shape (n_rows,), default=None
            The rows' frequencies.

        Returns
        -------
        float
            The log-likelihood, summed over the groups.
        """
        given = Input(y, groups, sample_weight)
        return fitted_model(self).log_likelihood_of(read_rows(self, X, given))

    @on_dask(dask_frames.lazily)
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

        Parameters
        ----------
        X, groups
            As for `predict`.
        alpha : float, default=0.05
            One minus the confidence level.
        kind : {"mean"}, default="mean"
            A single binary observation has no useful interval.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        check_interval_kind(kind)
        return self._predict_interval(X, Input(groups=groups), alpha, kind)

    @on_dask(dask_frames.random_effects)
    def estimate_random_effects(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> RandomEffects:
        """Estimate the effects of some groups from these rows alone, without refitting.

        Parameters
        ----------
        X, y, groups, sample_weight
            As for `fit`.

        Returns
        -------
        RandomEffects
            The groups, and the mean and standard deviation of each one's effects.
        """
        given = Input(y, groups, sample_weight)
        return fitted_model(self).effects_of(read_rows(self, X, given))[0]

    def residuals(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        kind: str = "response",
        random_state: Any = None,
    ) -> Floats:
        """Return how far each row lies from the fit.

        Parameters
        ----------
        X, y, groups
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
        return self._residuals(X, Input(y, groups), kind, random_state)

    def simulate(
        self, X: Any, groups: ArrayLike | None = None, *, random_state: Any = None
    ) -> Labels:
        """Draw a class for each row, with new effects for each group.

        Parameters
        ----------
        X, groups
            As for `fit`.
        random_state : int, RandomState instance, Generator or None, default=None
            Seeds the draws.

        Returns
        -------
        ndarray of shape (n_rows,)
            The class labels.
        """
        outcomes = self._simulate(X, Input(groups=groups), random_state)
        return self.classes_[outcomes.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _log_odds(self, X: Any, groups: Any, effects: str) -> tuple[Floats, Floats]:
        """Return the mean and SD of each row's linear predictor."""
        predictor = self._predictor(X, Input(groups=groups), effects)
        return predictor.means[:, 0], predictor.sds[:, 0]

    def _check_arguments(self) -> None:
        super()._check_arguments()
        quadrature.check_arguments(self)

    def _run(
        self, design: Design, previous: NormalEffectsFit | None
    ) -> NormalEffectsFit:
        return quadrature.run(self, design, previous)

    def _attributes(self, fitted: NormalEffectsFit) -> dict[str, Any]:
        attributes = super()._attributes(fitted) | quadrature.attributes(fitted)
        return shaped_for_classifier(attributes, fitted)
