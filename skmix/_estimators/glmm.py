"""The generalised linear mixed model as a scikit-learn regressor."""

from typing import Any

from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._estimators import quadrature
from skmix._estimators.marquardt import MarquardtLevenberg
from skmix._estimators.regressor import FamilyRegressor
from skmix._model.design import Design
from skmix._utils.public import public
from skmix.families import Family


@public
class AGHQMixedRegressor(FamilyRegressor[NormalEffectsFit]):
    """Counts, proportions and continuous responses, with normal random effects.

    For a row of group i, y has the distribution ``family`` with the linear predictor
    ``x'β + z'uᵢ``. Here x holds the features and β their coefficients, the fixed
    effects. The group's random effects are ``uᵢ ~ N(0, Σ)``, and z holds a 1 for the
    random intercept, followed by the features in ``random_slopes``. The random effects
    are integrated out by adaptive Gauss-Hermite quadrature (AGHQ), and the resulting
    likelihood is maximised with its exact gradient [1]_.

    X may be a Dask data frame. With a ``distributed.Client``, the fit then runs on the
    workers, predictions are lazy Dask arrays, and the model keeps no training rows.

    Parameters
    ----------
    family : str or Family, default="poisson"
        ``"binomial"``, ``"poisson"``, ``"negative_binomial"``, ``"gamma"``,
        ``"gaussian"``, ``"student_t"``, or an instance from `skmix.families`, such as
        ``Binomial(link="probit")`` or your own subclass of ``Family``.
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
        for each group. One node is exact for a Gaussian response.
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
    trials_column : str or int, default=None
        The column of X that holds the number of trials behind each binomial proportion
        in y. It is not a feature.
    row_effects : bool, default=False
        Makes each row a group, which models overdispersion: more variation than the
        family allows. A random effect cannot be estimated from single binary or
        Gaussian rows, so for those the fit is an ordinary regression, with a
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
    coef_ : ndarray of shape (n_columns,)
        The fixed effects, with 0 for the group, offset and trials columns and for
        any column dropped as collinear.
    intercept_ : float
        The fixed intercept.
    dispersion_ : float
        Only for a family that has one. The variance of y given the effects is
        ``dispersion_`` (Gaussian), ``dispersion_ * mean**2`` (gamma) or
        ``mean + dispersion_ * mean**2`` (negative binomial).
    family_params_ : dict of float
        All the parameters of the family, such as ``"dispersion"`` and ``"df"``.
    covariance_ : ndarray of shape (d, d)
        Σ, the covariance of a group's d random effects: any random intercept first,
        then the random slopes as listed.
    params_, standard_errors_ : ndarray of shape (n_params,)
        The intercept, the features' coefficients, the lower triangle of Σ by rows,
        and any dispersion. An estimate that is on a boundary, infinite or
        undetermined has a standard error of NaN.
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
        The number of columns of X, with the group, offset and trials columns.
    feature_names_in_ : ndarray of shape (n_columns,)
        Their names, if X had names that are all strings.

    References
    ----------
    .. [1] A. Stringer, "Exact gradient evaluation for adaptive quadrature
       approximate marginal likelihood in mixed models for grouped data", 2024.

    Examples
    --------
    >>> from skmix import AGHQMixedRegressor
    >>> from skmix.datasets import load_sleepstudy
    >>> X, y = load_sleepstudy(return_X_y=True, as_frame=True)
    >>> model = AGHQMixedRegressor(
    ...     family="gaussian", group_column="subject", random_slopes=["days"]
    ... ).fit(X, y)
    >>> model.params_.round(1)
    array([251.4,  10.5, 565.5,  11.1,  32.7, 654.9])
    """

    _takes_dask = True

    def __init__(
        self,
        *,
        family: str | Family = "poisson",
        group_column: str | int | None = None,
        random_slopes: Any = None,
        random_intercept: bool = True,
        covariance_type: str = "full",
        n_quadrature_points: int | str = "auto",
        alpha: float = 0.0,
        optimizer: MarquardtLevenberg | None = None,
        fit_intercept: bool = True,
        offset_column: str | int | None = None,
        trials_column: str | int | None = None,
        row_effects: bool = False,
        tol: float = 1e-10,
        max_iter: int = 500,
        warm_start: bool = False,
        store_data: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.family = family
        self.group_column = group_column
        self.random_slopes = random_slopes
        self.random_intercept = random_intercept
        self.covariance_type = covariance_type
        self.n_quadrature_points = n_quadrature_points
        self.alpha = alpha
        self.optimizer = optimizer
        self.fit_intercept = fit_intercept
        self.offset_column = offset_column
        self.trials_column = trials_column
        self.row_effects = row_effects
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_arguments(self) -> None:
        super()._check_arguments()
        quadrature.check_arguments(self)

    def _run(
        self, design: Design, previous: NormalEffectsFit | None
    ) -> NormalEffectsFit:
        return quadrature.run(self, design, previous)

    def _attributes(self, fitted: NormalEffectsFit) -> dict[str, Any]:
        return super()._attributes(fitted) | quadrature.attributes(fitted)
