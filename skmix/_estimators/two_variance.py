"""The two-variance linear mixed model as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from skmix._engines.two_variance.boxes import Rules
from skmix._engines.two_variance.criterion import Prior
from skmix._engines.two_variance.engine import (
    TwoVarianceFit,
    TwoVarianceSettings,
    fit_two_variances,
)
from skmix._engines.two_variance.matrices import KnownCovariance
from skmix._estimators import class_docs
from skmix._estimators import method_docs as docs
from skmix._estimators.base import fitted_model, read_rows
from skmix._estimators.one_factor import OneFactorModel
from skmix._inference.likelihood_surface import LikelihoodSurface, likelihood_surface
from skmix._model.design import Design
from skmix._model.fitted import RandomEffects
from skmix._model.reading import Input
from skmix._utils import arguments
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix._utils.typing import Floats
from skmix.families import Gaussian


@public
@documented(class_docs.ESTIMATOR)
class TwoVarianceLMM(RegressorMixin, OneFactorModel[TwoVarianceFit]):
    """A linear mixed model with two variances, fitted to a proven global maximum.

    The linear mixed model (LMM) is ``y = Xβ + Zu + e``. It has fixed effects β, q
    random effects ``u ~ N(0, σs² Σs)`` with the design matrix Z, and residuals
    ``e ~ N(0, σe² Σe)``. The matrices Σs and Σe are known, and the variances σs² and
    σe² are estimated. The likelihood can have several maxima, so the fit searches every
    ratio of the two variances by branch and bound [1]_.

    Z comes from one of: groups, for random intercepts; ``random_columns``; or ``Z=``
    on the methods. `conf_int` profiles the variances under the fitted criterion
    and the coefficients under the full likelihood.

    Parameters
    ----------
    random_columns : list of str or int, or slice, default=None
        The columns of X that form Z, such as a spline basis or genetic markers.
    random_covariance : array-like or data frame of shape (q, q), default=None
        Σs, such as a kinship matrix; by default the identity. With groups, an array
        is indexed by the labels 0 to q - 1, and a data frame by its own labels. A
        group without training rows is predicted from the groups that it is correlated
        with.
    random_precision : array-like or data frame of shape (q, q), default=None
        The inverse of Σs, in its place. It may be singular, as for an intrinsic
        conditional autoregression (ICAR) or a difference penalty; its null space then
        joins the fixed effects.
    criterion : {"reml", "ml"}, default="reml"
        Restricted maximum likelihood (REML), which corrects the variances for the fixed
        effects having been estimated, or plain maximum likelihood (ML).
    prior : ((shape_e, scale_e), (shape_s, scale_s)), default=None
        Inverse-gamma priors on σe² and σs². The fit is then the posterior mode.
    residual_variance : float, default=None
        Holds σe² at this value; by default it is estimated. With
        ``residual_covariance=v`` on `fit`, 1.0 takes v as the known variances of the
        rows, as in a meta-analysis.
    row_effects : bool, default=False
        Makes each row a group. Only ``residual_variance``, or a
        ``residual_covariance`` that differs between rows, can then tell the variances
        apart; otherwise the fit is least squares, with a ``GroupsWarning``.
    tol : float, default=1e-7
        The ``optimality_gap_`` to reach, if rounding allows.
    max_iter : int, default=100
        The limit on rounds of branch and bound.
    n_jobs : int, default=None
        The default number of joblib workers for `conf_int`.
    verbose : int, default=0
        If positive, print each round.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,)
        The fixed effects, with 0 for the group column, the random columns and any
        column dropped as collinear.
    intercept_ : float
        The fixed intercept.
    random_variance_, residual_variance_ : float
        σs² and σe².
    local_maxima_ : ndarray of shape (n_maxima, 3)
        The residual variance, random variance and criterion at each local maximum, best
        first. A second one whose criterion is within 7 of the best raises
        ``MultipleMaximaWarning``.
    optimality_gap_ : float
        A proven bound on how far the criterion's global maximum can lie above its value
        at the fit. It is infinite if there is no maximum, or no proof.
    params_, standard_errors_ : ndarray of shape (n_params,)
        The intercept, the features' coefficients, σs² and σe². The standard error is
        NaN for a variance estimated as 0, and 0 for one that ``residual_variance``
        holds fixed.
    params_covariance_ : ndarray of shape (n_params, n_params)
        The covariance of ``params_``: from generalised least squares for the
        coefficients, and from the observed information for the variances.
    groups_ : ndarray of shape (n_groups,)
        The sorted group labels, the random columns' names, or the positions in Z.
    random_effects_, random_effects_sd_, random_modes_ : ndarray of shape (n_groups, 1)
        The mean, standard deviation and mode of each random effect, given the data and
        the parameters. The mean and the mode are both the best linear unbiased
        prediction (BLUP).
    effective_df_ : float
        The effective degrees of freedom: the trace of the matrix that turns y into the
        fitted values.
    log_likelihood_, aic_, bic_ : float
        The log-likelihood under ``criterion``, with the constants of the R package lme4
        and without any prior, and the Akaike and Bayesian information criteria, for
        which lower is better.
    converged_ : bool
        Whether the maximum is proven. If not, the fit raised ``ConvergenceWarning``.
    singular_ : bool
        Whether either variance is 0.
    n_iter_ : int
        The number of rounds of branch and bound.
    n_features_in_ : int
        The number of columns of X.

    References
    ----------
    .. [1] M. Lavine and J. Hodges, "Approximately exact calculations for linear
       mixed models", 2015.

    Examples
    --------
    >>> from skmix import TwoVarianceLMM
    >>> from skmix.datasets import load_sleepstudy
    >>> X, y = load_sleepstudy(return_X_y=True, as_frame=True)
    >>> model = TwoVarianceLMM(group_column="subject").fit(X, y)
    >>> model.params_.round(1)
    array([ 251.4,   10.5, 1378.2,  960.5])
    >>> model.optimality_gap_ < 1e-6
    True
    """

    def __init__(
        self,
        *,
        group_column: str | int | None = None,
        random_columns: Any = None,
        random_covariance: Any = None,
        random_precision: Any = None,
        criterion: str = "reml",
        prior: Any = None,
        residual_variance: float | None = None,
        fit_intercept: bool = True,
        row_effects: bool = False,
        tol: float = 1e-7,
        max_iter: int = 100,
        store_data: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.group_column = group_column
        self.random_columns = random_columns
        self.random_covariance = random_covariance
        self.random_precision = random_precision
        self.criterion = criterion
        self.prior = prior
        self.residual_variance = residual_variance
        self.fit_intercept = fit_intercept
        self.row_effects = row_effects
        self.tol = tol
        self.max_iter = max_iter
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.verbose = verbose

    @documented(docs.FIT)
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        Z: Any = None,
        residual_covariance: ArrayLike | None = None,
    ) -> Self:
        """Fit the model, by finding the global maximum of its criterion.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
            The features, with the group or random columns if they are named.
        y : array-like of shape (n_rows,)
            The response.
        groups : array-like of shape (n_rows,), default=None
            The group labels, if they are not a column of X. With ``random_columns`` or
            ``Z`` they are taken to be meant for a cross-validation splitter, and
            ignored.
        sample_weight : array-like of shape (n_rows,), default=None
            Frequencies: a weight of w is w copies of the row in its group, and 0
            deletes it. For precision weights, use ``residual_covariance``.
        Z : array-like or sparse matrix of shape (n_rows, q), default=None
            The design matrix of the random effects.
        residual_covariance : array-like of shape (n_rows,) or (n_rows, n_rows), \
default=None
            The residuals' covariance up to a multiple (Σe), or its diagonal; by default
            the identity.
        """
        given = Input(y, groups, sample_weight, None, Z, residual_covariance)
        return self._fit(X, given, Gaussian())

    @documented(docs.PREDICT)
    def predict(
        self,
        X: Any,
        groups: ArrayLike | None = None,
        effects: str = "posterior",
        Z: Any = None,
    ) -> Floats:
        """Predict the mean response.

        Parameters
        ----------
        effects : {"posterior", "mode", "marginal", "zero"}, default="posterior"
            The first two add ``random_effects_``; a group gets 0 if it is neither seen
            at fit nor correlated with one that was. The last two use the fixed effects
            alone. For ``"marginal"``, those include the null space of a singular
            ``random_precision``.
        Z : array-like or sparse matrix of shape (n_rows, q), default=None
            The design matrix of the random effects, if the model was fitted with one.
        """
        return self._predictor(X, Input(groups=groups, Z=Z), effects).means[:, 0]

    @documented(docs.INTERVAL, docs.PREDICT)
    def predict_interval(
        self,
        X: Any,
        groups: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        kind: str = "mean",
        Z: Any = None,
        residual_covariance: ArrayLike | None = None,
    ) -> Floats:
        """Give a prediction interval for each row.

        It allows for the uncertainty of both the fixed and the random effects. The
        variances are taken as known.

        Parameters
        ----------
        kind : {"mean", "observation"}, default="mean"
            The interval is for the row's mean in its own group, or for a new response.
        Z
            As for `predict`.
        residual_covariance : array-like of shape (n_rows,), default=None
            The residual variance of each new response, as a multiple of
            ``residual_variance_``.
        """
        given = Input(groups=groups, Z=Z, residual_covariance=residual_covariance)
        return self._predict_interval(X, given, alpha, kind)

    @documented(docs.R_SQUARED, docs.ROWS)
    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        Z: Any = None,
    ) -> float:
        """Return the R² of `predict`."""
        predicted = self.predict(X, self._groups_to_score(groups), Z=Z)
        return float(r2_score(y, predicted, sample_weight=sample_weight))

    @documented(docs.LOG_LIKELIHOOD, docs.ROWS)
    def log_likelihood(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        Z: Any = None,
        residual_covariance: ArrayLike | None = None,
    ) -> float:
        """Return the marginal log-likelihood of some data, taking its groups as new.

        This is the full likelihood whatever the criterion, so on the training data
        it equals ``log_likelihood_`` only with ``criterion="ml"``.
        """
        given = Input(y, groups, sample_weight, None, Z, residual_covariance)
        return fitted_model(self).log_likelihood_of(read_rows(self, X, given))

    @documented(docs.EFFECTS, docs.ROWS)
    def estimate_random_effects(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        Z: Any = None,
        residual_covariance: ArrayLike | None = None,
    ) -> RandomEffects:
        """Estimate the groups' effects from these rows alone, without refitting."""
        given = Input(y, groups, sample_weight, None, Z, residual_covariance)
        return fitted_model(self).effects_of(read_rows(self, X, given))[0]

    @documented(docs.RESIDUALS, docs.ROWS)
    def residuals(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        kind: str = "response",
        Z: Any = None,
        residual_covariance: ArrayLike | None = None,
        random_state: Any = None,
    ) -> Floats:
        """Return how far each row lies from the fit."""
        given = Input(y, groups, Z=Z, residual_covariance=residual_covariance)
        return self._residuals(X, given, kind, random_state)

    @documented(docs.SIMULATE, docs.ROWS)
    def simulate(
        self,
        X: Any,
        groups: ArrayLike | None = None,
        *,
        Z: Any = None,
        residual_covariance: ArrayLike | None = None,
        random_state: Any = None,
    ) -> Floats:
        """Draw a response for each row, with new random effects."""
        given = Input(groups=groups, Z=Z, residual_covariance=residual_covariance)
        return self._simulate(X, given, random_state)

    def likelihood_surface(
        self,
        tol: float = 1.0,
        depth: float = 7.0,
        *,
        bounds: str = "tight",
        start_box: tuple[float, float] | None = None,
        max_iter: int | None = None,
        min_width: tuple[float, float] = (0.0, 0.0),
        relative_width: bool = False,
        max_boxes: int = 10_000_000,
    ) -> LikelihoodSurface:
        """Map the criterion over the two variances, with proven bounds.

        The plane of the variances is split into boxes, each with a lower and an upper
        bound on the criterion. "The paper" below is Lavine and Hodges (2015).

        Parameters
        ----------
        tol : float, default=1.0
            The largest gap allowed between a box's bounds; the paper's ε.
        depth : float, default=7.0
            A box that lies this far below the maximum need not meet ``tol``; the
            paper's M.
        bounds : {"tight", "monotone"}, default="tight"
            ``"monotone"`` is the paper's rule. ``"tight"`` gives the same guarantee
            with far fewer boxes.
        start_box : (float, float), default=None
            The largest residual and random variance to start from; by default the
            paper's box B₁, which holds every maximum. The box is doubled until
            everything outside it lies ``depth`` below the maximum.
        max_iter : int, default=None
            A limit on the rounds of splitting.
        min_width : (float, float), default=(0.0, 0.0)
            A box narrower than this in the residual or random variance is not split.
        relative_width : bool, default=False
            Whether those widths are on the log scale.
        max_boxes : int, default=10_000_000
            A surface that needs more boxes raises ``ValueError``.

        Returns
        -------
        LikelihoodSurface
            The boxes and their bounds.
        """
        rules = Rules.read(
            tol, depth, bounds, max_iter, min_width, relative_width, max_boxes
        )
        return likelihood_surface(fitted_model(self), start_box, rules)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.check_option(self.criterion, "criterion", ["reml", "ml"])
        if self.residual_variance is not None:
            arguments.check_positive(self.residual_variance, "residual_variance")

    def _run(self, design: Design, previous: TwoVarianceFit | None) -> TwoVarianceFit:
        matrices = self.random_covariance, self.random_precision
        known = KnownCovariance.read(*matrices, grouped=design.term.matrix is None)
        held = None if self.residual_variance is None else float(self.residual_variance)
        settings = TwoVarianceSettings(
            self.criterion == "reml",
            _read_prior(self.prior),
            held,
            self.tol,
            self.max_iter,
            self.verbose,
            self.row_effects,
        )
        return fit_two_variances(design, known, settings)

    def _attributes(self, fitted: TwoVarianceFit) -> dict[str, Any]:
        return super()._attributes(fitted) | {
            "random_variance_": float(fitted.maxima[0, 1]),
            "residual_variance_": fitted.dispersion,
            "random_modes_": fitted.term.effects.mean,
            "local_maxima_": fitted.maxima,
            "optimality_gap_": fitted.gap,
            "effective_df_": fitted.effective_df,
        }


def _read_prior(prior: Any) -> Prior:
    """Check an estimator's ``prior``."""
    if prior is None:
        return Prior()
    try:
        shapes, scales = np.array(prior, dtype=float).reshape(2, 2).T
    except (TypeError, ValueError):
        raise ValueError(
            f"prior must be ((shape_e, scale_e), (shape_s, scale_s)); got {prior!r}."
        ) from None
    if not (np.isfinite([shapes, scales]).all() and min(*shapes, *scales) >= 0):
        raise ValueError(f"prior must hold finite numbers >= 0; got {prior!r}.")
    if not scales[1]:
        raise ValueError(
            "prior needs a positive scale for the random variance: without one, the "
            "posterior grows without limit as that variance goes to 0."
        )
    c, d = (2 * shapes + 2).tolist(), (2 * scales).tolist()
    return Prior((c[0], c[1]), (d[0], d[1]))
