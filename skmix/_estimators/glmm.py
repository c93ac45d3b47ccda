"""The generalised linear mixed model as a scikit-learn regressor."""

from typing import Any

from skmix._engines.normal_effects.record import NormalEffectsFit
from skmix._estimators import class_docs
from skmix._estimators.marquardt import MarquardtLevenberg
from skmix._estimators.quadrature import QuadratureModel
from skmix._estimators.regressor import FamilyRegressor
from skmix._utils.docstrings import documented
from skmix._utils.public import public
from skmix.families import Family


@public
@documented(class_docs.QUADRATURE, class_docs.SEPARATION, class_docs.ESTIMATOR)
class AGHQMixedRegressor(FamilyRegressor[NormalEffectsFit], QuadratureModel):
    """Counts, proportions and continuous responses, with normal random effects.

    For a Gaussian response with the identity link, one quadrature point is exact.

    For a row of group i, y has the distribution ``family`` with the linear predictor
    ``x'β + z'uᵢ``.

    Parameters
    ----------
    family : str or Family, default="poisson"
        ``"binomial"``, ``"beta_binomial"``, ``"beta"``, ``"poisson"``,
        ``"negative_binomial"``, ``"negative_binomial_1"``, ``"truncated_poisson"``,
        ``"truncated_negative_binomial"``, ``"gamma"``, ``"inverse_gaussian"``,
        ``"tweedie"``, ``"gaussian"``, ``"student_t"``, or an instance from
        `skmix.families`, such as
        ``Binomial(link="probit")`` or your own subclass of ``Family``.
    row_effects : bool, default=False
        Makes each row a group, which models overdispersion: more variation than the
        family allows. A random effect cannot be estimated from single binary or
        Gaussian rows, so for those the fit is an ordinary regression, with a
        ``GroupsWarning``.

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
        ``mean + dispersion_ * mean**2`` (negative binomial). Each class of
        `skmix.families` gives its own.
    family_params_ : dict of float
        All the parameters of the family, such as ``"dispersion"`` and ``"df"``.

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
