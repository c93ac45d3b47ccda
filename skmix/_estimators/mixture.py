"""The semiparametric mixture as a scikit-learn regressor."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skmix._engines.mixture.algorithms import ALGORITHMS, MixtureSettings
from skmix._engines.mixture.arrays import Domain
from skmix._engines.mixture.engine import MixtureFit, fit_mixture
from skmix._estimators import class_docs
from skmix._estimators import method_docs as docs
from skmix._estimators.base import fitted_model, read_rows
from skmix._estimators.regressor import FamilyRegressor
from skmix._model.design import Design
from skmix._model.reading import Input
from skmix._utils import arguments
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix._utils.threads import single_threaded_blas
from skmix._utils.typing import Floats
from skmix.families import Family


@public
@documented(class_docs.SEPARATION, class_docs.ESTIMATOR)
class SemiparametricMixtureRegressor(FamilyRegressor[MixtureFit]):
    """Regression with a random intercept of unknown distribution.

    For a row of group i, y has the distribution ``family`` with the linear predictor
    ``θᵢ + x'β``. Here x holds the features and β their slopes. The groups' intercepts
    θᵢ come from a mixing distribution G, which may have any shape. The most likely G is
    discrete: it puts weights on m support points. It is found together with β by the
    algorithms of Wang [1]_.

    Parameters
    ----------
    family : str or Family, default="gaussian"
        ``"gaussian"`` (with a common variance), ``"binomial"``, ``"poisson"``,
        ``"negative_binomial"``, ``"gamma"``, or an instance from `skmix.families`.
    algorithm : {"cnm-ms", "cnm-pl", "cnm-ap"}, default="cnm-ms"
        All build on the constrained Newton method (CNM). ``"cnm-ms"`` modifies the
        support and then maximises over everything, and is the fastest. ``"cnm-pl"``
        maximises the profile likelihood of β. ``"cnm-ap"`` alternates between G and β,
        and can be very slow.
    max_components : int, default=None
        The most support points allowed. If the best G needs more, the fit is a finite
        mixture, which is only known to be a local maximum.
    support : tuple or array-like, default=None
        Where the intercepts may lie: between ``(low, high)`` for a tuple, and at the
        given points only for a list or an array.
    n_init : int, default=5
        The number of starts, which are the same at every fit. The first uses the slopes
        of an ordinary regression, as in the paper. With more than one, further starts
        come from a scan of the profile likelihood of any slopes that comparisons within
        groups cannot determine. ``MultipleMaximaWarning`` reports another maximum whose
        log-likelihood is within 7 of the best.
    variance_column : str or int, default=None
        The column of X that holds the known variance of each Gaussian row, such as an
        estimate's squared standard error. There is then no dispersion to estimate. It
        is not a feature, and X needs no other column.
    row_effects : bool, default=False
        Makes each row a group, which models overdispersion: more variation than the
        family allows. G cannot be estimated from single binary rows, and single
        Gaussian rows have an unbounded likelihood unless their variances are known, or
        ``max_components`` or a discrete ``support`` limits G. In those two cases the
        fit is an ordinary regression, with a ``GroupsWarning``.
    tol : float, default=1e-6
        The fit has converged when ``max_gradient_`` is at most this, and the squared
        distance from the slopes to their maximum, measured in standard errors, is at
        most a thousandth of it.
    max_iter : int, default=1000
        The limit on iterations from each start.
    warm_start : bool, default=False
        Whether the previous fit, if it has the same parameters, is one of the starts.
    n_jobs : int, default=None
        The number of joblib workers over the starts. It never changes the result.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,)
        The slopes, with 0 for the group, offset, trials and variance columns and for
        any column dropped as collinear.
    intercept_ : float
        The median of G. Its mean may be infinite.
    support_, weights_ : ndarray of shape (m,)
        The support points of G in ascending order, and their probabilities.
    support_at_infinity_ : ndarray of shape (m,)
        True for each support point whose best value is infinite, as can happen when
        some groups have only failures. ``support_`` gives such a point a finite value,
        beyond which the likelihood no longer changes.
    dispersion_ : float
        Only for a family that has one; for the Gaussian, the variance within groups,
        unless ``variance_column`` gives it.
    family_params_ : dict of float
        All the parameters of the family, such as ``"dispersion"`` and ``"df"``.
    max_gradient_ : float
        The supremum of the gradient function, which is the derivative of the
        log-likelihood as weight moves to a given intercept. No G raises the
        log-likelihood by more than this at the fitted slopes; it says nothing of other
        slopes.
    params_, standard_errors_ : ndarray of shape (n_params,)
        The slopes and any dispersion. An estimate that is on a boundary, infinite or
        undetermined has a standard error of NaN.
    params_covariance_ : ndarray of shape (n_params, n_params)
        The covariance of ``params_``, from the curvature of the profile likelihood.
    random_effects_, random_effects_sd_ : ndarray of shape (n_groups, 1)
        The mean and standard deviation of each group's intercept given its data. The
        mean is relative to ``intercept_``.
    log_likelihood_, aic_, bic_ : float
        The log-likelihood, with all its constants, and the Akaike and Bayesian
        information criteria, for which lower is better. G counts as ``2 * m - 1``
        parameters.
    converged_ : bool
        Whether both conditions under ``tol`` hold; if ``max_components`` limits the
        fit, whether the finite mixture's likelihood has a gradient of 0. If not, the
        fit raised ``ConvergenceWarning``.
    singular_ : bool
        Whether G is a single point.
    n_iter_ : int
        The number of iterations from the best start.

    References
    ----------
    .. [1] Y. Wang, "Maximum likelihood computation for fitting semiparametric
       mixture models", Statistics and Computing 20, 2010.

    Examples
    --------
    >>> from skmix import SemiparametricMixtureRegressor
    >>> from skmix.datasets import load_overdispersed
    >>> X, y = load_overdispersed(return_X_y=True, as_frame=True)
    >>> model = SemiparametricMixtureRegressor(
    ...     family="binomial", trials_column="trials", row_effects=True, n_init=1
    ... ).fit(X, y)
    >>> model.params_.round(3)
    array([0.97])
    >>> model.support_.round(3)
    array([-3.245, -2.981, -0.705,  0.886])

    Empirical Bayes estimates of six means, each measured with a known variance:

    >>> variances = [[1.0], [0.5], [2.0], [1.0], [0.5], [2.0]]
    >>> model = SemiparametricMixtureRegressor(variance_column=0, row_effects=True)
    >>> model = model.fit(variances, [-0.5, 0.3, 1.0, 5.5, 6.2, 5.0])
    >>> (model.intercept_ + model.random_effects_[:, 0]).round(1)
    array([0.2, 0.2, 0.2, 5.8, 5.8, 5.8])
    """

    def __init__(
        self,
        *,
        family: str | Family = "gaussian",
        algorithm: str = "cnm-ms",
        group_column: str | int | None = None,
        max_components: int | None = None,
        support: Any = None,
        n_init: int = 5,
        offset_column: str | int | None = None,
        trials_column: str | int | None = None,
        variance_column: str | int | None = None,
        row_effects: bool = False,
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
        store_data: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.family = family
        self.algorithm = algorithm
        self.group_column = group_column
        self.max_components = max_components
        self.support = support
        self.n_init = n_init
        self.offset_column = offset_column
        self.trials_column = trials_column
        self.variance_column = variance_column
        self.row_effects = row_effects
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.verbose = verbose

    @documented(docs.PREDICT)
    def predict_component_proba(
        self, X: Any, groups: ArrayLike | None = None
    ) -> Floats:
        """Give the probability that each row's group has each support point.

        Returns
        -------
        ndarray of shape (n_rows, m)
            The probabilities given the group's training rows, in the order of
            ``support_``; ``weights_`` for an unseen group.
        """
        design = read_rows(self, X, Input(groups=groups), noise=False)
        return fitted_model(self).probabilities(design)

    def gradient_function(self, points: ArrayLike) -> Floats:
        """Return the log-likelihood's derivative as weight moves to each point.

        At the most likely mixing distribution it is 0 at the support points and nowhere
        positive. It needs ``store_data=True``.

        Parameters
        ----------
        points : array-like
            Intercepts, on the scale of ``support_``.

        Returns
        -------
        ndarray
            The gradient function, in the shape of ``points``.
        """
        fitted = fitted_model(self)
        theta = _read_values(points, "points", infinite=True)
        return fitted.gradient_function(theta.ravel()).reshape(theta.shape)

    def profile_log_likelihood(self, parameter: str | int, values: ArrayLike) -> Floats:
        """Return the highest log-likelihood with one parameter held at each value.

        The mixing distribution and all other parameters are fitted anew. It needs
        ``store_data=True``.

        Parameters
        ----------
        parameter : str or int
            A name from ``param_names_``, or a position in it.
        values : array-like
            The values at which to hold it.

        Returns
        -------
        ndarray
            The profile log-likelihood, in the shape of ``values``.
        """
        fitted, targets = fitted_model(self), _read_values(values, "values")
        position = arguments.locate(parameter, fitted.parameters.names, "parameter")
        return fitted.profile_at(position, targets.ravel()).reshape(targets.shape)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.check_option(self.algorithm, "algorithm", list(ALGORITHMS))
        arguments.check_integer(self.n_init, "n_init", 1)
        if self.max_components is not None:
            arguments.check_integer(self.max_components, "max_components", 1)

    @single_threaded_blas()
    def _run(self, design: Design, previous: MixtureFit | None) -> MixtureFit:
        search = self.algorithm, self.tol, self.max_iter, self.max_components
        settings = MixtureSettings(
            *search, False, self.verbose, self.n_jobs, self.row_effects
        )
        return fit_mixture(
            design, Domain.read(self.support), settings, self.n_init, previous
        )

    def _attributes(self, fitted: MixtureFit) -> dict[str, Any]:
        return super()._attributes(fitted) | {
            "intercept_": fitted.mixture.median,
            "support_": fitted.mixture.support,
            "weights_": fitted.mixture.weights,
            "support_at_infinity_": fitted.at_infinity,
            "max_gradient_": fitted.max_gradient,
        }


def _read_values(values: ArrayLike, name: str, *, infinite: bool = False) -> Floats:
    array = np.array(values, dtype=float)
    if np.any(np.isnan(array) if infinite else ~np.isfinite(array)):
        kind = "numbers and no NaN" if infinite else "finite numbers"
        raise ValueError(f"{name} must hold {kind}; got {values!r}.")
    return array
