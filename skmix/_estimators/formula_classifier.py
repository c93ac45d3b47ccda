"""Mixed models from a formula, as a scikit-learn classifier."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from skmix._estimators.binary import check_interval_kind, shaped_for_classifier
from skmix._estimators.formula import FormulaModel
from skmix._model.fitted import FittedModel
from skmix._model.predictor import Predictor
from skmix._model.reading import Input
from skmix._utils.public import public
from skmix._utils.typing import Floats, Labels
from skmix.families import Binomial
from skmix.families._links import ProbabilityLink


@public
class MixedEffectsClassifier(ClassifierMixin, FormulaModel):
    """A mixed model for two classes, written as a formula.

    The grouping factors may be nested or crossed, and each may have random slopes. The
    random effects of one factor, or the random intercepts of two or three nested ones,
    are integrated out by quadrature (numerical integration). Other models use the
    rougher Laplace approximation, and warn if it is too coarse.

    Parameters
    ----------
    formula : str, default="."
        The model, in the notation of the R package lme4:
        ``"y ~ x + (x | g) + (1 | a/b)"``. A term ``(x | g)`` lets the intercept and the
        slope of ``x`` vary between the groups of the column ``g``, which is called a
        grouping factor. Without a left side, the response is the ``y`` given to
        ``fit``. A dot stands for every column that has no other role, and an array's
        columns are ``x0``, ``x1``, ... A formula can run Python code, so never use one
        from a source that you do not trust.
    link : {"logit", "probit", "cloglog"}, default="logit"
        The function from the probability of the second class to the linear predictor.
    missing : {"raise", "drop"}, default="raise"
        What to do with a row that lacks a value that the formula uses. With ``"drop"``
        it is left out of the fit and of scores, and its prediction is NaN; but a row
        that lacks only a group's label is predicted as a new group.
    handle_unknown : {"error", "average"}, default="error"
        What to do with a level of a fixed effect that the fit did not see. With
        ``"average"`` it gets the average of the known levels, weighted by their rows.
    n_quadrature_points : int or "auto", default="auto"
        The number of quadrature points (nodes) for each random effect of a single
        grouping factor, or of the innermost of nested ones. More are slower and more
        accurate; 1 is Laplace's approximation. ``"auto"`` adds nodes until no estimate
        moves by 1% of its standard error nor the log-likelihood by 0.01. For a model
        that allows only Laplace's approximation, ``"auto"`` means 1 and a larger number
        is an error.
    alpha : float, default=0.0
        The strength of a ridge penalty, which subtracts ``alpha / 2 * sum(coef_ ** 2)``
        from the log-likelihood. A positive value gives finite, unique coefficients when
        columns are collinear, or when a feature predicts some outcomes perfectly
        (separation). The penalty depends on the units of the columns.
    tol : float, default=1e-10
        The fit has converged when the squared distance from the estimates to the
        maximum, measured in standard errors, is below this.
    max_iter : int, default=500
        The limit on iterations.
    warm_start : bool, default=False
        Whether to start from the previous fit, if it has the same parameters.
    store_data : bool, default=True
        Whether the fitted model keeps a copy of the training rows, which profile and
        bootstrap intervals need.
    n_jobs : int, default=None
        The default number of joblib workers for `conf_int`, and the number of threads
        for quadrature with a single grouping factor. It never changes the result.
    verbose : int, default=0
        If positive, print each iteration.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The class labels; the model is for the probability of the second.
    coef_ : ndarray of shape (1, n_coefficients)
        The fixed effects other than the intercept, with 0 for a column dropped as
        collinear.
    intercept_ : ndarray of shape (1,)
        The fixed intercept.
    coef_names_ : list of str
        The coefficients' names, such as ``"arm[T.high]"``.
    params_, standard_errors_ : ndarray of shape (n_params,)
        The intercept, the coefficients, and each factor's variances and
        covariances. An estimate that is on a boundary, infinite or undetermined has
        a standard error of NaN.
    param_names_ : list of str
        Their names, such as ``"var(intercept | school)"``.
    params_covariance_ : ndarray of shape (n_params, n_params)
        The covariance of ``params_``, from the observed information.
    covariances_ : dict of ndarray of shape (d, d)
        For each grouping factor, the covariance of a group's d random effects, with any
        random intercept first.
    effect_names_ : dict of list of str
        The names of each factor's d effects.
    groups_ : dict of ndarray of shape (n_groups,)
        Each factor's sorted labels; those of ``a:b`` are tuples.
    random_effects_, random_effects_sd_, random_modes_ : dict of ndarray
        The mean, standard deviation and mode of each group's effects, of shape
        (n_groups, d), with the parameters taken as known.
    method_ : {"exact", "quadrature", "laplace"}
        How the effects were integrated out.
    log_likelihood_, aic_, bic_ : float
        The log-likelihood, with all its constants and without the penalty, and the
        Akaike and Bayesian information criteria, for which lower is better. Do not
        compare values from Laplace's approximation with those from quadrature.
    optimality_gap_ : float
        Always infinite: nothing proves that the fit is the global maximum.
    n_quadrature_points_ : int
        The number of nodes used.
    converged_ : bool
        Whether the search reached a maximum. If not, it raised
        ``ConvergenceWarning``.
    quadrature_converged_ : bool or None
        Whether the approximation is good enough. If not, the fit raised
        ``QuadratureWarning``. None if that was not checked.
    separated_ : bool
        Whether some outcomes are predicted perfectly, so that the best value of an
        estimate is infinite. If so, the fit raised ``SeparationWarning``.
    singular_ : bool
        Whether a matrix in ``covariances_`` is singular, as when a variance is 0 or a
        correlation is ±1. That is a valid estimate, and raises no warning.
    n_dropped_ : int
        The number of rows left out by ``missing="drop"``.
    n_iter_ : int
        The number of iterations.
    n_features_in_ : int
        The number of columns of X, used or not.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had names that are all strings.

    Examples
    --------
    >>> from skmix import MixedEffectsClassifier
    >>> from skmix.datasets import load_toenail
    >>> toenail = load_toenail(as_frame=True).frame
    >>> model = MixedEffectsClassifier("outcome ~ treatment * month + (1 | patient)")
    >>> model.fit(toenail).params_.round(2)
    array([-1.62, -0.16, -0.39, -0.14, 16.05])
    >>> model.predict_proba(toenail[:1]).round(2)
    array([[0.16, 0.84]])
    """

    def __init__(
        self,
        formula: str = ".",
        *,
        link: str = "logit",
        missing: str = "raise",
        handle_unknown: str = "error",
        n_quadrature_points: int | str = "auto",
        alpha: float = 0.0,
        tol: float = 1e-10,
        max_iter: int = 500,
        warm_start: bool = False,
        store_data: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.link = link
        self.missing = missing
        self.handle_unknown = handle_unknown
        self.n_quadrature_points = n_quadrature_points
        self.alpha = alpha
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : data frame or array-like of shape (n_rows, n_columns)
            The columns that the formula uses. A data frame's other columns are ignored.
        y : array-like of shape (n_rows,), default=None
            The response, if X does not hold it. It replaces the whole left side of the
            formula, so for ``log(y) ~ x`` give the logarithms. If X holds the response
            too, the two must agree.
        sample_weight : array-like of shape (n_rows,), default=None
            Frequencies: a weight of w is w copies of the row, and 0 deletes it.
            Rescaling the weights changes the fit.

        Returns
        -------
        self : object
            The fitted estimator. A fit that fails leaves it as it was.
        """
        given = Input(y, sample_weight=sample_weight)
        return self._fit(X, given, Binomial(self.link), binary=True)

    def predict_proba(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the probability of each class.

        Parameters
        ----------
        X : data frame or array-like of shape (n_rows, n_columns)
            The columns that the formula's right side uses.
        effects : {"posterior", "mode", "marginal", "zero"}, default="posterior"
            What to do with the random effects, for each factor on its own:

            - ``"posterior"``: average over the group's effect given the training
              rows, or over the population for an unseen group.
            - ``"mode"``: use the group's most likely effect, or no effect if the group
              is unseen.
            - ``"marginal"``: average over the population.
            - ``"zero"``: use the fixed effects alone.
        factors : list of str, default=None
            The grouping factors whose fitted effects are used; None means all. For any
            other factor, every row counts as an unseen group and X need not hold the
            labels.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The probabilities, in the order of ``classes_``.
        """
        log_odds = self.decision_function(X, effects=effects, factors=factors)
        return expit(np.outer(log_odds, [-1.0, 1.0]))

    def decision_function(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Predict the log odds of the second class: the logit of `predict_proba`.

        Parameters
        ----------
        X, effects, factors
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The log odds, whatever the link.
        """
        return self._predict(X, effects, factors, self._log_odds)

    def predict(
        self,
        X: Any,
        *,
        effects: str = "posterior",
        factors: Sequence[str] | None = None,
    ) -> Labels:
        """Predict the more probable class.

        Parameters
        ----------
        X, effects, factors
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The class labels.
        """
        log_odds = self.decision_function(X, effects=effects, factors=factors)
        return self._labels(np.heaviside(log_odds, 0))

    def predict_interval(
        self,
        X: Any,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
        factors: Sequence[str] | None = None,
    ) -> Floats:
        """Give an interval for each row's probability of the second class.

        The interval is for the row's own groups, and allows for the uncertainty of both
        the fixed and the random effects. ``covariances_`` is taken as known. A row that
        depends on an infinite coefficient gets (0, 1).

        Parameters
        ----------
        X
            As for `predict_proba`.
        alpha : float, default=0.05
            One minus the confidence level.
        kind : {"mean"}, default="mean"
            A single binary observation has no useful interval.
        factors
            As for `predict_proba`.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The lower and upper ends.
        """
        check_interval_kind(kind)
        return self._predict_interval(X, Input(factors=factors), alpha, kind)

    def score(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the accuracy of `predict`.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
            The weighted share of rows predicted correctly.
        """
        observed, predicted, weights = self._scored(
            self.predict(X), X, y, sample_weight
        )
        # scikit-learn takes objects only for text.
        observed, predicted = (
            np.array(labels.tolist()) if labels.dtype.kind == "O" else labels
            for labels in (observed, predicted)
        )
        return float(accuracy_score(observed, predicted, sample_weight=weights))

    def simulate(self, X: Any, *, random_state: Any = None) -> Labels:
        """Draw a class for each row, with new effects for every group.

        Parameters
        ----------
        X
            As for `fit`.
        random_state : int, RandomState instance, Generator or None, default=None
            Seeds the draws.

        Returns
        -------
        ndarray of shape (n_rows,)
            The class labels.
        """
        return self._labels(self._simulate(X, Input(), random_state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _log_odds(self, eta: Predictor) -> Floats:
        link = self._fit_record.distribution.link
        assert isinstance(link, ProbabilityLink)
        return link.average_log_odds(eta.means[:, 0], eta.sds[:, 0])

    def _labels(self, outcomes: Floats) -> Labels:
        """Return the class for each 0 or 1, and keep each NaN."""
        labels = self.classes_[(outcomes == 1).astype(int)]
        if (lacking := np.isnan(outcomes)).any():
            labels = labels.astype(np.float64 if labels.dtype.kind in "iuf" else object)
            labels[lacking] = np.nan
        return labels

    def _attributes(self, fitted: FittedModel) -> dict[str, Any]:
        return shaped_for_classifier(super()._attributes(fitted), fitted)
